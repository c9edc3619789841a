import json
import re

import numpy as np
import onnx
import pytest
import soundfile
import torch
from helpers import ROOT, LoudnessEstimator, python, tone, write_audio

from majl_plugins import (
    JointModel,
    MajlError,
    Options,
    Separator,
    export_model,
    load_exported,
    load_model,
    load_pair,
    save_model,
    separate,
)
from majl_plugins.cli.main import main
from majl_plugins.data.synthesis.tones import accompany
from majl_plugins.inference.chunking import Chunking
from majl_plugins.inference.exported import exported_path
from majl_plugins.models.building import add_note_network, build_model
from majl_plugins.models.estimators.compact import CompactEstimator
from majl_plugins.nn.model import ModelSpec
from majl_plugins.storage.onnx_file import onnx_bytes


def song(seconds):
    band = accompany(np.random.default_rng(0), int(seconds) + 1)[: round(seconds * 16000)]
    return tone(220, seconds, vibrato=0.3) + 0.1 * band.astype(np.float32)


def error_db(found, expected):
    return 10 * np.log10(np.square(found - expected).sum() / np.square(expected).sum())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A small model with a note network, and its export."""
    folder = tmp_path_factory.mktemp("export")
    torch.manual_seed(0)
    model = build_model(ModelSpec("compact", "compact", {"widths": [8, 8], "lstm_size": 8}))
    add_note_network(model, {"width": 8})
    save_model(model, folder / "model.safetensors")
    assert main(["export", str(folder), "-o", str(folder / "model.onnx")]) == 0
    return folder


@pytest.mark.parametrize("seconds", [1, 14])
def test_an_export_separates_as_its_original(folder, seconds):
    original, options = load_model(folder), Options(voicing_threshold=0)
    original.eval_precision = "fp32"
    expected = separate(song(seconds), 16000, original, options)
    found = separate(song(seconds), 16000, load_exported(folder / "model.onnx"), options)
    assert error_db(found.vocals, expected.vocals) < -80
    assert found.pitch.confidence == pytest.approx(expected.pitch.confidence, abs=1e-5)


def test_the_command_takes_an_export_as_the_model_that_it_came_from(folder, tmp_path, capsys):
    words = ["separate", str(write_audio(tmp_path / "a.wav", song(1.3))), "-o", str(tmp_path)]
    assert main([*words, "--model", str(folder / "model.onnx")]) == 0
    assert soundfile.info(tmp_path / "a/vocals.wav").frames == 20800
    assert main([*words, "--model", str(folder)]) == 0
    assert "were kept" in capsys.readouterr().out


def test_an_existing_file_is_kept(folder, capsys):
    assert main(["export", "karaoke", "-o", str(folder / "model.onnx")]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_eight_bits_stay_near_trained_weights(tmp_path):
    model = load_pair("identity", model=load_model("karaoke"))
    difference = export_model(
        model, tmp_path / "a.onnx", int8=write_audio(tmp_path / "a.wav", song(3))
    )
    assert -70 < difference.logits_db < -25
    nodes = onnx.load(tmp_path / "a.onnx").graph.node
    assert "QLinearConv" in {node.op_type for node in nodes}
    widened = {node.output[0] for node in nodes if node.op_type == "DequantizeLinear"}
    assert not any(node.input[0] in widened for node in nodes if node.op_type == "Shape")
    pitch = separate(tone(220, 1), 16000, load_exported(tmp_path / "a.onnx")).pitch
    assert pitch.frequencies[5:-5] == pytest.approx(220, rel=0.01)


class UsesTorchaudio(Separator):
    def __init__(self):
        super().__init__()
        from torchaudio import transforms

        self.there = transforms.Spectrogram(64, power=None, normalized=True)
        self.back = transforms.InverseSpectrogram(64, normalized=True)
        self.weight = torch.nn.Parameter(torch.randn(1, 1, 2, 2))

    def forward(self, mixture):
        spectrum = self.there(mixture)
        mask = torch.nn.functional.conv_transpose2d(spectrum.abs()[:, None], self.weight, stride=2)
        masked = spectrum * mask[:, 0, ::2, 1::2].sigmoid()
        return self.back(masked, mixture.shape[-1])


@pytest.mark.parametrize("name", ["torchaudio", "compact_stereo", "piano", "a fitted gain"])
def test_other_networks_export(tmp_path, name):
    estimator = {"estimator": "compact", "estimator_args": {"width": 2}}
    if name == "piano":
        model = load_model("piano")
    elif name == "torchaudio":
        model = build_model(ModelSpec("identity", **estimator))
        model.separator = UsesTorchaudio()
    elif name == "compact_stereo":
        sizes = {"widths": [6, 6], "bands": [[512, 16]], "lstm_size": 4, "context_layers": 1}
        model = build_model(ModelSpec(name, separator_args=sizes, **estimator))
    else:
        sizes = {"filters": 8, "bottleneck": 4, "hidden": 4, "blocks": 1, "repeats": 1}
        sizes["fit_gain"] = True
        model = build_model(ModelSpec("speechbrain_convtasnet", separator_args=sizes, **estimator))
    difference = export_model(model, tmp_path / "a.onnx")
    assert difference.logits_db < -60 and (name == "piano" or difference.target_db < -60)


class Sorts(Separator):
    def forward(self, mixture):
        return mixture.cummax(-1)[0]


class Branches(Separator):
    def forward(self, mixture):
        return mixture if mixture.shape[-1] < 20000 else 0.5 * mixture


class Exponentiates(Separator):
    def forward(self, mixture):
        return torch.complex(mixture, mixture).exp().real


class CutsChunks(Branches):
    own_chunking = Chunking()


@pytest.mark.parametrize(
    ("separator", "cause"),
    [
        (Sorts, "cummax"),
        (Branches, "differs from the original by .* branch"),
        (Exponentiates, "in Exponentiates: `exp` of a complex tensor"),
        (CutsChunks, "chunks of its own"),
    ],
)
def test_what_cannot_be_exported_is_named_and_leaves_no_file(tmp_path, separator, cause):
    estimator = CompactEstimator(4) if separator is Branches else LoudnessEstimator()
    with pytest.raises(MajlError, match=f"cannot be exported: .*{cause}"):
        export_model(JointModel(separator(), estimator), tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())


def foreign(content):
    graph = onnx.load_from_string(content)
    del graph.metadata_props[:]
    return graph.SerializeToString()


def with_settings(**changes):
    def change(content):
        graph = onnx.load_from_string(content)
        return onnx_bytes(graph, json.loads(graph.metadata_props[0].value) | changes)

    return change


def with_other_weights(content):
    weights = max((t.raw_data for t in onnx.load_from_string(content).graph.initializer), key=len)
    return content.replace(weights, bytes(len(weights)))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: b"", "not an ONNX file"),
        (lambda content: content[:5000], "not an ONNX file"),
        (foreign, "not one that `majl export` wrote"),
        (with_other_weights, "checksum"),
        (with_settings(format_version=99), "newer than this release"),
        (with_settings(audio=None), "no valid model"),
    ],
)
def test_a_bad_file_is_named(folder, tmp_path, damage, cause):
    (tmp_path / "bad.onnx").write_bytes(damage((folder / "model.onnx").read_bytes()))
    with pytest.raises(MajlError, match=f"bad.onnx: .*{cause}"):
        load_exported(tmp_path / "bad.onnx")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--runtime", "onnx", "--precision", "fp32"], "--precision needs PyTorch"),
        (["--runtime", "onnx", "--model", "karaoke"], "karaoke: is not an ONNX file"),
        (["--model", "a.onnx"], "a.onnx: no such model file"),
        (["--model", "a.onnx", "--separator", "identity"], "an exported model can only"),
    ],
)
def test_flags_that_an_export_cannot_serve_are_refused(tmp_path, capsys, flags, cause):
    assert main(["separate", "song.wav", "-o", str(tmp_path), *flags]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("name", ["shipped", "piano"])
def test_the_packages_exports_were_made_from_its_weights(name):
    assert load_exported(name).exported_from == load_model(name).fingerprint()


def test_the_shipped_export_is_near_its_weights(shipped):
    found, expected = (separate(song(3), 16000, model) for model in (None, shipped))
    assert error_db(found.vocals, expected.vocals) < -25


def test_the_runtimes_usage_reports_are_off_before_it_can_load(monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    code = "import majl_plugins, os, sys; "
    code += "print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
    assert python("-c", code).stdout == "1 False\n"


def test_the_docs_example_needs_only_the_runtime_and_numpy(tmp_path):
    page = (ROOT / "docs/api.md").read_text("utf-8").partition("## In your own program")[2]
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "vocals.onnx").write_bytes(exported_path(None).read_bytes())
    check = "import sys; assert not {'torch', 'majl_plugins'} & set(sys.modules)"
    done = python("-c", example + check, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-2]) == pytest.approx(220, rel=0.02)
