"""Training, saving and using a model in plain PyTorch, from public names alone."""

import inspect
import pickle
import re
import runpy
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import ROOT, TINY, same, tone, write_audio, write_text

import majl_plugins as majl
from majl_plugins.cli.main import main


def pair(**clock):
    separator = majl.CompactSeparator(**TINY["separator_args"])
    return majl.JointModel(separator, majl.CompactEstimator(4, 55.0, bins=96), **clock)


def test_the_manuals_loop_trains_a_model_that_separates(tmp_path, monkeypatch):
    page = (ROOT / "docs/plugins.md").read_text("utf-8").partition("## Your own loop")[2]
    script, commands = re.findall(r"^```\w+\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)[:2]
    assert "majl_plugins." not in script
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    write_text(Path("own_loop.py"), script.replace("steps = 200", "steps = 14"))
    voice = 3 * tone(220, 1, gains=(0.5, 0.25))
    noise = np.random.default_rng(0).normal(0, 0.18, len(voice))
    write_audio(Path("song.mp3"), (voice + noise) / 2)
    first, second = map(shlex.split, commands.splitlines())
    assert "dwhs_loss" in runpy.run_path(first[1])["statistics"]
    assert main(second[1:]) == 0
    vocals, song = (soundfile.read(name)[0] for name in ("own_out/song/vocals.wav", "song.mp3"))
    assert np.std(vocals - voice / 2) < 0.5 * np.std(song - voice / 2)


def test_dwhs_plus_takes_a_step_with_only_the_required_fields():
    grid, hz = majl.PitchGrid(), torch.full((1, 2), 220.0)
    targets, errors = grid.targets(hz), torch.tensor([[0.3, 0.4]])
    step = majl.TrainingStep(errors, 0 * hz, hz > 0, hz, targets, targets, lambda: targets, 0.0)
    method = majl.DynamicWeightsPlus(grid)
    assert method(step)[0] == method(replace(step, squared_error=lambda: errors**2))[0] > 0


class Gain(majl.Separator):
    def __init__(self, size=1, activation=None):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.rand(size))

    def forward(self, mixture):
        return mixture * self.gain.sum()


def test_a_model_made_in_python_is_saved_with_its_arguments(tmp_path):
    model, path = pair(hop=160), tmp_path / "a.safetensors"
    state = torch.get_rng_state()
    majl.save_model(pickle.loads(pickle.dumps(model)), path)
    assert torch.equal(state, torch.get_rng_state())
    loaded = majl.load_model(path)
    assert (loaded.hop, loaded.grid.lowest_hz, loaded.grid.bins) == (160, 55, 96)
    assert same(model.state_dict(), loaded.state_dict())

    majl.save_model(majl.JointModel(Gain(3), loaded.estimator), path)
    assert majl.load_model(path, classes=[Gain]).separator.gain.shape == (3,)

    class Inherited(Gain):
        pass

    assert Inherited(size=2).made_with == ([], {"size": 2})
    assert list(inspect.signature(Inherited).parameters) == ["size", "activation"]
    with pytest.raises(majl.MajlError, match="arguments of Gain must be numbers"):
        majl.save_model(majl.JointModel(Gain(activation=torch.relu), model.estimator), path)
    model.estimator.output = torch.nn.Linear(4, 1, bias=False)
    with pytest.raises(majl.MajlError, match="no longer what its halves' classes build"):
        majl.save_model(model, path)


def test_a_name_or_a_path_stands_for_its_model(tmp_path):
    model, audio = pair().eval(), tone(220, 0.5)
    path, song = tmp_path / "a.safetensors", write_audio(tmp_path / "a.wav", audio, subtype="FLOAT")
    majl.save_model(model, path)
    wanted = pytest.approx(majl.separate(audio, 16000, model).vocals, abs=1e-4)
    assert majl.separate(audio, 16000, path).vocals == wanted
    pieces = majl.separate_stream([audio], 16000, str(path))
    assert sum(len(piece.stems["vocals"]) for piece in pieces) == len(audio)
    (outcome,) = majl.separate_files(song, tmp_path / "out", str(path))
    assert soundfile.read(outcome.folder / "vocals.wav")[0] == wanted
    assert not majl.separate(audio, 16000, "piano").stems
    with pytest.raises(majl.MajlError, match="nothing: no such model file"):
        majl.export_model("nothing", tmp_path / "a.onnx")


def test_an_exported_model_is_pickled_with_what_was_set_on_it():
    model, audio = majl.load_exported(), tone(220, 0.5)
    model.usual_voicing_threshold = 0.123
    twin = pickle.loads(pickle.dumps(model))
    assert twin.usual_voicing_threshold == 0.123
    assert np.array_equal(*(majl.separate(audio, 16000, each).vocals for each in (model, twin)))
