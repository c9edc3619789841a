"""Killed runs and damaged checkpoints."""

import json
from pathlib import Path

import pytest
import torch
from helpers import QUICK, WITH_DROPOUT_AND_NORMS, python

from majl_plugins import MajlError, train


def test_a_run_killed_at_any_point_ends_like_an_unbroken_one(mir1k, tmp_path):
    settings = QUICK | WITH_DROPOUT_AND_NORMS | {"data_folder": str(mir1k), "labelled_singers": 2}
    settings |= {
        "max_steps": 8,
        "steps_per_epoch": 3,
        "ckpt_interval_steps": 2,
        "grad_accumulation_factor": 2,
    }
    expected = train("majl.yaml", **settings, output_folder=tmp_path / "whole")
    script = Path(__file__).with_name("killed_runs.py")
    done = python(script, json.dumps(settings | {"output_folder": str(tmp_path / "killed")}))
    assert done.returncode == 0, done.stderr
    assert (
        "Resuming stage1 from step 2" in done.stdout
        and "Resuming stage2 from step 3" in done.stdout
    )
    assert json.loads((tmp_path / "killed/results.json").read_text()) == expected
    for stage in ("stage1", "stage2"):
        last = [
            next(tmp_path.glob(f"{run}/{stage}/checkpoints/CKPT*/objective.ckpt"))
            for run in ("whole", "killed")
        ]
        whole, killed = map(torch.load, last)
        assert all(torch.equal(whole[name], killed[name]) for name in whole)


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("optimizer.ckpt", "", "damaged checkpoint"),
        ("CKPT.yaml", "{format_version: 4, unixtime: 0}", "newer"),
    ],
)
def test_an_unreadable_checkpoint_is_refused(mir1k, tmp_path, file, content, cause):
    settings = QUICK | {"data_folder": mir1k, "output_folder": tmp_path / "run"}
    train("majl.yaml", **settings)
    (tmp_path / "run/stage1/scores.json").unlink()
    next(tmp_path.glob(f"run/stage1/checkpoints/*/{file}")).write_text(content)
    with pytest.raises(MajlError, match=cause):
        train("majl.yaml", **settings)
