"""Training on a real GPU, under `pytest -m gpu`. A few cases run the same code on the CPU."""

import pytest
import torch
from helpers import BRIEF, WITH_DROPOUT_AND_NORMS, make_duos, tone, weights, write_audio

from majl_plugins import StepDecay, train
from majl_plugins.training.config.layers import PRESETS

# These two are only parts of the others.
RECIPES = sorted(PRESETS.keys() - {"cpu.yaml", "paper/adam.yaml"})
OFFLINE = {
    "demo.yaml": {"dataset_args": {"songs": 10, "seconds": 1}, "data_folder": None},
    # Its own encoder has to be downloaded.
    "paper/melody_fusion.yaml": {
        "estimator_args": {"encoder": "crepe"},
        "encoder_from": "torchcrepe/tiny",
    },
}


def on_cuda(*values):
    return pytest.param(*values, marks=pytest.mark.gpu)


def data_for(name, mir1k, folder):
    if PRESETS[name] == "musdb18":
        for song, hz in (("train/A - B", 50), ("test/C - D", 37)):
            for number, stem in enumerate(("bass", "drums", "other", "vocals"), 2):
                write_audio(folder / song / f"{stem}.wav", tone(hz * number, 1))
        return {"data_folder": folder}
    if PRESETS[name] in ("bach10", "maps", "slakh"):
        return {"dataset": "scores", "data_folder": make_duos(folder)}
    return {"data_folder": mir1k}


@pytest.mark.parametrize(
    ("name", "device"),
    [("stem_supervised.yaml", "cpu"), *(on_cuda(name, "cuda") for name in RECIPES)],
)
def test_every_packaged_recipe_takes_steps(mir1k, tmp_path, name, device):
    keys = BRIEF | data_for(name, mir1k, tmp_path / "data") | OFFLINE.get(name, {})
    keys |= {"device": device, "extra_datasets": None, "max_minutes": None}
    results = train(name, **keys, output_folder=tmp_path / "run")
    stages = [results[key] for key in results if key.startswith("stage")]
    assert {(stage["steps"], stage["skipped_steps"]) for stage in stages} == {(2, 0)}
    assert all(tensor.isfinite().all() for tensor in weights(tmp_path / "run").values())


@pytest.mark.parametrize("device", ["cpu", on_cuda("cuda")])
def test_a_run_resumes_with_its_optimiser_and_its_random_numbers(run, tmp_path, capsys, device):
    """A GPU does not repeat its sums exactly, so the measure is how far the last steps moved."""

    def last_weights(folder, steps):
        keys = {"device": device, "precision": "fp32", "lr_schedule": StepDecay, "method": "dwhs"}
        run(folder, **WITH_DROPOUT_AND_NORMS, **keys, max_steps=steps)
        state = torch.load(next(tmp_path.glob(f"{folder}/stage1/checkpoints/*/objective.ckpt")))
        return torch.cat([x.flatten() for x in state.values() if x.is_floating_point()])

    whole, halfway, resumed = last_weights("a", 4), last_weights("b", 2), last_weights("b", 4)
    assert "Resuming stage1 from step 2" in capsys.readouterr().out
    assert resumed.device.type == device
    assert (resumed - whole).norm() < 0.1 * (halfway - whole).norm()
