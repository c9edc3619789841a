"""The mean of separators: what each member counts for, and that it is a model like any other."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from helpers import BRIEF, TINY_SPEC, tone, write_audio

from majl_plugins import (
    MajlError,
    Separator,
    export_model,
    load_exported,
    load_model,
    load_pair,
    save_model,
    separate,
    train,
)
from majl_plugins.models.building import build_model
from majl_plugins.models.model_file import needed_packages
from majl_plugins.models.separators.mean import MeanSeparator
from majl_plugins.models.starting import start_cascades
from majl_plugins.nn.model import ModelSpec

RATE = 44100
SIZES = {"widths": [12, 12], "bands": [[512, 16]], "lstm_size": 4}


class Gain(Separator):
    def __init__(self, gain, rate, channels):
        super().__init__()
        self.gain, self.sample_rate, self.channels = gain, rate, channels

    def forward(self, mixture):
        return self.gain * mixture


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("weights", "heard_by_both"), [((), 0.6), ((1, 3), 0.4)])
def test_a_member_counts_only_in_what_it_hears(order, weights, heard_by_both):
    low, high, side = (tone(hz, 0.5, RATE, gains=[1]) for hz in (200, 9000, 300))

    def stereo(low_gain):
        mid = low_gain * low + high
        return torch.tensor(np.stack([mid + side, mid - side]))[None]

    members = [Gain(1.0, RATE, 2), Gain(0.2, 4000, 1)]
    found = MeanSeparator(members[::order], weights=weights[::order])(stereo(1))
    assert (found - stereo(heard_by_both))[..., 2000:-2000].abs().max() < 1e-3


def test_members_of_one_format_give_their_plain_mean():
    audio, members = torch.randn(2, 999), [Gain(gain, 16000, 1) for gain in (0.1, 0.7, 0.9)]
    plain = torch.stack([member(audio) for member in members]).mean(0)
    assert torch.equal(MeanSeparator(members)(audio), plain)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("members")
    torch.manual_seed(0)
    for name, more in {
        "compact_stereo": {"context_layers": 0},
        "compact_low": {"sources": ["vocals", "bass"]},
    }.items():
        model = build_model(replace(TINY_SPEC, separator=name, separator_args=SIZES | more))
        model.trained_on = frozenset({name})
        save_model(model, folder / f"{name}.safetensors")
    wide, low = (folder / f"compact_{name}.safetensors" for name in ("stereo", "low"))
    return load_pair(f"{wide},{low}", model=wide, separator_args={"weights": [1, 2]})


def test_a_mean_is_saved_and_fine_tuned(pair, mir1k, tmp_path):
    save_model(pair, path := tmp_path / "mean.safetensors")
    loaded, audio = load_model(path), torch.randn(1, 2, 4410)
    assert torch.equal(loaded.separate(audio), pair.separate(audio))
    assert loaded.fingerprint() == pair.fingerprint() and loaded.separator.weights == [1, 2]
    assert loaded.trained_on == {"compact_stereo", "compact_low"}
    assert loaded.chunk_seconds == (6, 0.3) and loaded.listens_to_mid
    train(model_from=str(path), **BRIEF, data_folder=mir1k, output_folder=tmp_path / "run")
    (checkpoint,) = tmp_path.glob("run/stage1/checkpoints/*/objective.ckpt")
    last = torch.load(checkpoint)
    for index, member in enumerate(loaded.separator.members):
        assert not torch.equal(last[f"model.separator.members.{index}.position"], member.position)


def test_a_mean_is_exported_in_8_bits_with_its_resampling_in_float(pair, tmp_path):
    song = np.stack([tone(110, 1, RATE), tone(220, 1, RATE)], 1)
    export_model(
        pair, path := tmp_path / "a.onnx", int8=write_audio(tmp_path / "a.wav", song, RATE)
    )
    graph = onnx.load(path).graph
    shapes = {tensor.name: tensor.dims for tensor in graph.initializer}
    filters = {shapes[node.input[1]][0] for node in graph.node if node.op_type == "Conv"}
    # Between 44,100 and 4,000 Hz, there are 40 filters on the way down and 441 on the way up.
    assert {40, 441} <= filters and "QLinearConv" in {node.op_type for node in graph.node}
    found, expected = (separate(song, RATE, own).vocals for own in (load_exported(path), pair))
    assert np.std(found - expected) < 0.05 * np.std(expected)


def test_a_source_is_untrained_if_it_is_so_in_any_member(tmp_path):
    spec = replace(TINY_SPEC, separator_args=SIZES | {"sources": ["vocals", "bass"]})
    save_model(build_model(spec), tmp_path / "a.safetensors")
    save_model(start_cascades(spec, ()), tmp_path / "b.safetensors")
    both, one = (
        load_pair(f"{tmp_path}/a.safetensors,{tmp_path}/{name}.safetensors") for name in "ab"
    )
    assert "bass" in both.all_stems and "bass" not in one.all_stems


def test_a_mean_needs_its_members_packages():
    pytest.importorskip("openunmix")
    member = {"separator": "openunmix", "separator_args": {"hidden_size": 2, "sources": ["vocals"]}}
    assert needed_packages(build_model(ModelSpec("mean", "", {"members": [member]}))) == [
        "openunmix"
    ]


@pytest.mark.parametrize("weights", [[1], [1, 0], [1, "a"], 2, [1, float("nan")]])
def test_unfit_weights_are_refused(weights):
    with pytest.raises(MajlError, match="--separator-args: "):
        load_pair("identity,identity", model="karaoke", separator_args={"weights": weights})
