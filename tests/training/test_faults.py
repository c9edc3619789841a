"""Killed runs, damaged checkpoints, and two processes."""

import json
import socket
from pathlib import Path

import pytest
import torch
from helpers import QUICK, ROOT, flags, make_mir1k, python
from safetensors.torch import load_file

from majl_plugins import MajlError, train

WITH_DROPOUT_AND_NORMS = {"separator": "unet", "separator_args": {"width": 2, "fft_size": 1024}}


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
        ("CKPT.yaml", "{format_version: 3, unixtime: 0}", "newer"),
    ],
)
def test_an_unreadable_checkpoint_is_refused(mir1k, tmp_path, file, content, cause):
    settings = QUICK | {"data_folder": mir1k, "output_folder": tmp_path / "run"}
    train("majl.yaml", **settings)
    (tmp_path / "run/stage1/scores.json").unlink()
    next(tmp_path.glob(f"run/stage1/checkpoints/*/{file}")).write_text(content)
    with pytest.raises(MajlError, match=cause):
        train("majl.yaml", **settings)


def torchrun(settings):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}"
    )
    done = python(*launch.split(), ROOT / "recipes/mir1k/train.py", "majl.yaml", *flags(settings))
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))


@pytest.mark.usefixtures("loopback")
def test_two_processes_equal_one_with_twice_the_batch(tmp_path):
    data = make_mir1k(tmp_path / "data", clips=3)
    settings = QUICK | {
        "data_folder": data,
        "labelled_singers": 2,
        "method": "naive",
        "precision": "fp32",
        "matrix_lr": 0,
    }
    alone = train("majl.yaml", **settings | {"batch_size": 4, "output_folder": tmp_path / "one"})
    log = torchrun(settings | {"output_folder": tmp_path / "two", "ckpt_interval_steps": 1})
    shared = json.loads((tmp_path / "two/results.json").read_text())
    for stage in ("stage1", "stage2"):
        assert shared[stage]["sdr"] == pytest.approx(alone[stage]["sdr"], abs=0.01)
        assert len(json.loads((tmp_path / "two" / stage / "scores.json").read_text())["clips"]) == 3
    one, two = (load_file(tmp_path / run / "model.safetensors") for run in ("one", "two"))
    assert torch.allclose(one["estimator.output.weight"], two["estimator.output.weight"], atol=1e-5)
    assert len(list(tmp_path.glob("two/pseudo_labels/*.safetensors"))) == 6
    assert log.count("Stage II test") == 1


@pytest.mark.usefixtures("loopback")
def test_two_processes_share_a_time_budget_and_their_checkpoint_loads(mir1k, tmp_path):
    settings = (
        QUICK | WITH_DROPOUT_AND_NORMS | {"data_folder": mir1k, "output_folder": tmp_path / "run"}
    )
    settings |= {"max_steps": 10**6, "max_minutes": 0.02, "ckpt_interval_steps": 1}
    settings |= {"method_args": {"warmup": 0.5}, "grad_accumulation_factor": 2, "precision": "bf16"}
    torchrun(settings)
    steps = json.loads((tmp_path / "run/results.json").read_text())["stage1"]["steps"]
    (tmp_path / "run/stage1/scores.json").unlink()
    assert train("majl.yaml", **settings)["stage1"]["steps"] == steps
