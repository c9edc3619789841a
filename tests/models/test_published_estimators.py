"""With the same weights, a song's pitch curve is the one that the estimator's package gives."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from checkpoints import seeded_by_name, song
from helpers import tone

from majl_plugins import MajlError, Options, load_pair, separate
from majl_plugins.models.estimators.rmvpe import Rmvpe


@pytest.fixture(scope="module")
def voice():
    """Two notes, the second of them fading into hiss."""
    fading = tone(330, 0.7) * np.geomspace(1, 1e-3, 11200)
    notes = np.concatenate([tone(196, 0.4, vibrato=0.5), np.zeros(1700), fading])
    return (notes + np.random.default_rng(0).normal(0, 0.003, len(notes))).astype(np.float32)


def in_short_chunks(model):
    model.estimator.own_chunking = replace(model.estimator.own_chunking, seconds=0.64)
    return model


def assert_curve(curve, step, hz, confidence):
    count = len(hz)
    assert 0 < np.count_nonzero(hz) < count and len(curve.times) - count in (0, 1)
    assert np.allclose(curve.times[:count], step * np.arange(count))
    assert np.allclose(curve.confidence[:count], confidence, atol=2e-4)
    assert np.allclose(curve.frequencies[:count], hz, rtol=1e-4)


def test_swift_f0(voice):
    theirs = pytest.importorskip("swift_f0").SwiftF0(threads=1).detect(voice, 16000)
    curve = separate(voice, 16000, in_short_chunks(load_pair("none", "swiftf0"))).pitch
    assert_curve(curve, 0.016, theirs.pitch_hz * (theirs.confidence >= 0.5), theirs.confidence)


def test_fcpe(voice):
    package = pytest.importorskip("torchfcpe").spawn_bundled_infer_model("cpu")
    audio, model = torch.tensor(voice)[None, :, None], load_pair("none", "fcpe")
    with torch.no_grad():
        confidence = package.model(package.wav2mel(audio, 16000))[0].amax(-1)
    for options, threshold in ((Options(), 0.006), (Options(voicing_threshold=0.5), 0.5)):
        hz = package.infer(audio, 16000, threshold=threshold).flatten()
        assert_curve(separate(voice, 16000, model, options).pitch, 0.01, hz, confidence)
    assert ((confidence > 0.006) & (confidence < 0.5)).any()


def test_crepe(voice, monkeypatch):
    """torchcrepe dithers its pitch at random, so that is compared by the strongest bin."""
    package = pytest.importorskip("torchcrepe")
    monkeypatch.setattr(package.convert, "dither", lambda cents: cents)
    settings = {"model": "tiny", "decoder": package.decode.argmax, "return_periodicity": True}
    hz, periodicity = package.predict(torch.tensor(voice)[None], 16000, 320, **settings)
    hz = package.threshold.At(0.21)(hz, periodicity)[0].nan_to_num().numpy()
    curve = separate(voice, 16000, in_short_chunks(load_pair("none", "crepe_tiny"))).pitch
    assert np.allclose(curve.confidence, periodicity[0], atol=1e-4)
    assert np.allclose(curve.frequencies, hz, rtol=2 ** (20 / 1200) - 1) and not hz.all()


def test_crepe_alone_means_the_trained_network():
    pytest.importorskip("torchcrepe")
    model = load_pair(estimator="crepe", estimator_weights="torchcrepe/tiny")
    assert model.spec.estimator == "crepe_full" and model.spec.estimator_args["capacity"] == 4


@pytest.fixture
def rmvpe_file(tmp_path):
    state = Rmvpe(width=2, blocks=2, middle_stages=2).state_dict()
    # As so-vits-svc and DDSP-SVC have it.
    unused = {"unet.tf.layers.0.conv.0.weight": torch.ones(1)}
    torch.save({"model": seeded_by_name(state) | unused}, tmp_path / "rmvpe.pt")
    return tmp_path / "rmvpe.pt"


def test_rmvpe_is_the_network_of_its_checkpoints(rmvpe_file):
    """The values are those of `E2E` in inferrvc 1.0, whose layers have the same names."""
    expected = [0.5403, 0.5378, 0.4981, 0.5273, 0.5504, 0.4799, 0.5311, 0.5492, 0.4763]
    expected += [0.5279, 0.5489, 0.4754, 0.5301, 0.5439, 0.4725, 0.5304, 0.5383, 0.4605]
    estimator = load_pair(estimator="rmvpe", estimator_weights=rmvpe_file).estimator
    activations = estimator(torch.tensor(song(0.5, 16000)[None, :, 0]) / 0.1)[0].sigmoid()
    assert activations[::10, ::120].flatten().tolist() == pytest.approx(expected, abs=1e-4)


def test_rmvpe_hears_and_decodes_as_its_package(rmvpe_file, voice, monkeypatch):
    """The package runs our network in place of an ONNX export."""
    package = pytest.importorskip("rmvpe_onnx.model")
    network = load_pair(estimator="rmvpe", estimator_weights=rmvpe_file).estimator

    @torch.no_grad()
    def run(_, inputs):
        image = network.cnn(network.unet(torch.tensor(inputs["mel"]).float().mT[:, None]))
        hidden = network.fc[0].gru(image.transpose(1, 2).flatten(2))[0]
        return [network.fc[1](hidden).sigmoid().numpy()]

    ends = {key: lambda: [SimpleNamespace(name="mel")] for key in ("get_inputs", "get_outputs")}
    session = SimpleNamespace(run=run, get_providers=lambda: ["CPU"], **ends)
    monkeypatch.setattr(package.ort, "InferenceSession", lambda *_, **__: session)
    monkeypatch.setattr("rmvpe_onnx.weights.ensure_model", str)
    _, hz, confidence, _ = package.RMVPE(rmvpe_file, "cpu").predict(voice, 16000)
    given = {"voicing_threshold": float(np.sort(confidence)[60:62].mean())}
    model = load_pair("none", "rmvpe", estimator_weights=rmvpe_file, estimator_args=given)
    voiced = confidence >= given["voicing_threshold"]
    assert_curve(separate(voice, 16000, model).pitch, 0.01, hz * voiced, confidence)


def test_rmvpe_says_which_file_it_needs(tmp_path):
    with pytest.raises(MajlError, match=r"needs the checkpoint rmvpe\.pt.*--estimator-weights"):
        load_pair(estimator="rmvpe")
    torch.save({"weight": torch.ones(1)}, tmp_path / "other.pt")
    with pytest.raises(MajlError, match=r"other\.pt: not an RMVPE checkpoint"):
        load_pair(estimator="rmvpe", estimator_weights=tmp_path / "other.pt")
