import numpy as np
import pytest
import torch
from helpers import BRIEF, TINY, play, write_audio, write_text

from majl_plugins import MajlError, load_model, separate, train
from majl_plugins.outputs.learned_notes import Voice
from majl_plugins.systems.sung_notes.objective import targets
from majl_plugins.systems.sung_notes.takes import delay_of

NOTES = [(0.2, 0.6, 60), (0.7, 1.1, 64), (1.2, 1.6, 62)]


def test_targets_by_hand():
    pitch = np.full(30, 48.5)
    onset, sounding, known, distance = targets(np.array([[5, 10]]), np.array([60]), pitch, True)
    assert onset[[5, 8]] == pytest.approx([1, np.exp(-2)])
    assert np.flatnonzero(sounding).tolist() == [5, 6, 7, 8, 9]
    assert np.flatnonzero(~known).tolist() == list(range(10, 18))
    # The key is half a semitone, or two steps, below the voice in its octave.
    assert distance[7].argmax() == 12 - 2 and distance.sum(1) == pytest.approx(1.0 * sounding)


def test_early_karaoke_notes_are_moved_to_the_voice():
    times, pitch = np.arange(100) * 0.02, np.zeros(100)
    for onset, offset, key in NOTES:
        pitch[(times > onset + 0.11) & (times < offset + 0.11)] = key - 12
    voice = Voice(None, pitch, (pitch > 0) * 1.0, None)
    assert delay_of(np.array(NOTES), voice, 0.02) == pytest.approx(0.09, abs=0.011)


def test_a_run_trains_only_the_notes_and_a_fine_tune_keeps_them(tmp_path, mir1k):
    for split in ("train", "valid"):
        write_audio(tmp_path / "Songs" / split / f"{split}_song.wav", play(NOTES, 2))
        rows = "".join("{}\t{}\t{}\n".format(*note) for note in NOTES)
        write_text(tmp_path / "SongNotes" / f"{split}_song.txt", rows)
    halves = {"separator_from": "karaoke", "estimator_from": "karaoke"}
    keys = {"dataset": "song_notes", "data_folder": str(tmp_path / "SongNotes"), **halves}
    keys |= {"note_network": {"width": 16}, "objective": "sung_notes", "precision": "fp32"}
    keys |= BRIEF | {"max_steps": 80, "segment_seconds": 1.5, "batch_size": 4}
    train("majl.yaml", output_folder=str(tmp_path / "notes"), **keys)
    model = load_model(tmp_path / "notes")
    for name, tensor in load_model("karaoke").state_dict().items():
        assert torch.equal(tensor, model.state_dict()[name])
    found = np.array(separate(play(NOTES, 2), 16000, model).notes)
    assert found[:, 0] == pytest.approx([0.2, 0.7, 1.2], abs=0.05)
    assert found[:, 2].round().tolist() == [60, 64, 62]

    keys = dict.fromkeys(halves, str(tmp_path / "notes")) | BRIEF
    train("majl.yaml", data_folder=str(mir1k), output_folder=str(tmp_path / "tuned"), **keys)
    tuned = load_model(tmp_path / "tuned").note_network
    assert torch.equal(tuned.output.weight, model.note_network.output.weight)


def test_a_note_network_that_nothing_trains_is_refused(tmp_path, mir1k):
    keys = TINY | BRIEF | {"data_folder": str(mir1k), "output_folder": str(tmp_path / "run")}
    with pytest.raises(MajlError, match="objective: sung_notes"):
        train("majl.yaml", note_network={}, **keys)
