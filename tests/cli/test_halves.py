import json

import numpy as np
import pytest
import soundfile
import soxr
import torch
from checkpoints import save_demucs, song
from helpers import write_audio

from majl_plugins import Options, load_model, load_pair, save_model, separate
from majl_plugins.cli.main import main

pytest.importorskip("demucs")
swift_f0 = pytest.importorskip("swift_f0")


@pytest.fixture
def weights(tmp_path):
    return save_demucs(tmp_path / "demucs.th")


def test_a_pair_writes_its_stems_its_own_frames_and_its_record(tmp_path, weights, capsys):
    path, folder = write_audio(tmp_path / "song.wav", song(0.5), 44100), tmp_path / "out" / "song"
    command = ["separate", str(path), "-o", str(folder.parent), "-q", "--separator", "htdemucs"]
    command += ["--separator-weights", str(weights), "--estimator", "swiftf0"]
    assert main(command) == 0 and main([*command, "--all-stems", "--polyphonic", "--report"]) == 0
    names = ("vocals", "drums", "bass", "other", "accompaniment")
    vocals, *instruments, rest = (soundfile.read(folder / f"{name}.wav")[0] for name in names)
    assert np.allclose(sum(instruments), rest, atol=1e-5)
    table = np.loadtxt(folder / "f0.csv", delimiter=",", skiprows=1)
    # This random network's channels would cancel, so one is turned over.
    assert vocals[:, 0] @ vocals[:, 1] < 0
    heard = soxr.resample(vocals @ [0.5, -0.5], 44100, 16000)
    theirs = swift_f0.SwiftF0(threads=1).detect(heard, 16000)
    assert np.allclose(table[:-1, ::2].T, [theirs.timestamps, theirs.confidence], atol=2e-3)
    made = json.loads((folder / ".majl.json").read_text())["files"]["f0.csv"]["settings"]
    assert (made["separator"], made["estimator"]) == ("htdemucs", "swiftf0")

    weights.rename(moved := tmp_path / "moved.th")
    assert main([*command, "--separator-weights", str(moved)]) == 0
    assert "were kept" in capsys.readouterr().out
    # As an earlier release recorded it, with a digest of another kind.
    record = folder / ".majl.json"
    record.write_text(record.read_text().replace(made["separator_weights"], "0" * 32))
    assert main([*command, "--separator-weights", str(moved)]) == 0
    save_demucs(weights)
    assert main(command) == 1 and "--separator-weights)" in capsys.readouterr().err


@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (48000, 2), (44100, 6)])
def test_four_stems_come_in_the_format_of_any_song(weights, rate, channels):
    audio, model = (
        np.tile(song(0.3, rate), 3)[:, :channels],
        load_pair("htdemucs", separator_weights=weights),
    )
    four, two = (separate(audio, rate, model, Options(all_stems=flag)) for flag in (True, False))
    assert [stem.shape for stem in four.stems.values()] == [audio.shape] * 4
    assert np.array_equal(four.pitch.confidence, two.pitch.confidence)
    # Surround channels are shared out among however many stems there are.
    assert channels > 2 or np.allclose(four.vocals, two.vocals, atol=1e-6)


def test_a_new_estimator_leaves_the_stems_and_a_pair_can_be_saved(tmp_path):
    audio, pair = song(1, 16000), load_pair(estimator="swiftf0", model="karaoke")
    save_model(pair, tmp_path / "pair.safetensors")
    models = load_model("karaoke"), pair, load_model(tmp_path / "pair.safetensors")
    plain, swapped, loaded = (separate(audio, 16000, model) for model in models)
    assert np.allclose(plain.vocals, swapped.vocals, atol=0.01)
    assert np.array_equal(swapped.pitch.frequencies, loaded.pitch.frequencies)
    assert [round(note.pitch) for note in swapped.notes] == [57]
    back = load_pair(model=pair, estimator_weights="karaoke")
    assert back.spec.estimator == back.swapped["estimator"] == "compact"


def test_an_estimator_from_a_model_file_brings_its_note_network():
    brought = load_pair(model="karaoke", estimator_weights="shipped").note_network
    assert torch.equal(brought.output.weight, load_model().note_network.output.weight)
    assert load_pair(estimator_weights="karaoke").note_network is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--separator", "htdemux"], "Did you mean 'htdemucs'"),
        (["--separator", "hdemucs", "--separator-args", "{channels: 4}"], "needs training"),
        (["--separator-weights", "a.th"], "a.th: is no MAJL model file, so say which separator"),
        (["--separator", "htdemucs", "--separator-weights", "a.th"], "a.th: no such checkpoint"),
        (["--separator", "bs_roformer"], "needs a checkpoint and its YAML file"),
        (["--separator", "htdemucs", "--separator-config", "a.yaml"], "needs its checkpoint"),
        (["--separator-weights", "karaoke", "--separator-config", "a"], "takes no configuration"),
    ],
)
def test_what_is_missing_is_named(flags, message, capsys):
    assert main(["transcribe", "song.wav", *flags]) == 1
    assert message in capsys.readouterr().err
