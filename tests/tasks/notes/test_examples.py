import numpy as np
import pytest
from helpers import play

from majl_plugins import Note
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.loading import LoadedScore
from majl_plugins.data.sampling import Cutter
from majl_plugins.tasks.notes.examples import NoteExamples, piano_rolls, write_prepared_score


def test_rolls_round_times_and_leave_out_the_offset_frame():
    rolls = piano_rolls(np.array([[0.6, 3.4, 21.4, 0], [-2, 1, 108, 1], [1, 2, 109, 1]]), 5, 2)
    assert rolls[:, 0, :, 0].T.tolist() == [[0, 1, 1, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0, 1, 0]]
    assert rolls[:, 1, :, 87].T.tolist() == [[1, 0, 0, 0, 0], [0] * 5, [0, 1, 0, 0, 0]]
    assert rolls.sum() == 6


def test_shifted_examples_keep_audio_and_labels_together(tmp_path):
    audio = play([(1, 1.5, 69)], 2.6, gains=(1,))
    track = write_prepared_score(
        tmp_path / "a", LoadedScore(audio, [[Note(1, 1.5, 69)]], None), 16000
    )
    examples, keys = (
        NoteExamples([track], 1, Cutter(Augmentation(shift_semitones=4), 16000, 512, 62)),
        set(),
    )
    for seed in range(20):
        mixture, rolls, stems = examples[seed,]
        ((frame, key),) = np.argwhere(rolls[:, 0, 1])
        hz = np.abs(np.fft.rfft(mixture)).argmax() * 16000 / len(mixture)
        assert hz == pytest.approx(440 * 2 ** ((key + 21 - 69) / 12), rel=0.012)
        assert abs(np.argmax(np.abs(mixture) > 1) - 512 * frame) <= 280 and not stems.size
        keys.add(key)
    assert len(keys) > 5 and examples.activity() == pytest.approx([0.5 / 2.6], abs=0.02)
