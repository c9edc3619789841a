import threading

import numpy as np
import pytest
from helpers import identity_model, tone, write_audio

from majl_plugins import AudioSource, MajlError, PitchCurve, Track
from majl_plugins.evaluation import scoring
from majl_plugins.evaluation.metrics import melody_scores, octave_accuracy
from majl_plugins.inference.task import task_of


def test_sdr_is_a_plain_mean_and_gnsdr_is_weighted_by_length():
    clips = [
        {"seconds": 1, "sdr": 10, "nsdr": 8},
        {"seconds": 3, "sdr": 2, "nsdr": 4},
        {"seconds": 9, "oa": 50},
    ]
    assert task_of(identity_model()).summarise(clips) == {"sdr": 6, "gnsdr": 5, "oa": 50}


def test_melody_scores_by_hand():
    """Right, an octave off, called unvoiced, 49 cents off; then a false alarm and true silence."""
    times = np.arange(6) * 0.02
    reference = PitchCurve(times, np.array([220.0, 220, 220, 220, 0, 0]))
    estimate = PitchCurve(times, np.array([220, 440, 0, 220 * 2 ** (49 / 1200), 300, 0]))
    expected = {"rpa": 50, "rca": 75, "roa": 50, "oa": 50, "vr": 75, "vfa": 50}
    assert melody_scores(reference, estimate) == pytest.approx(expected)


def test_roa_counts_the_octave_of_voiced_labels():
    times = np.arange(5) / 100
    labels = PitchCurve(times, np.array([262.0, 262, 262, 262, 0]))
    assert octave_accuracy(labels, PitchCurve(times, np.array([490.0, 247, 258, 0, 262]))) == 50


def test_threads_read_and_measure_while_pytorch_stays_on_the_callers(tmp_path, monkeypatch):
    def track(number, band):
        files = {"voice": tone(200, 0.3) / 4, "band": tone(700, 0.3) / 4 * band}
        paths = [write_audio(tmp_path / f"{number}{name}.wav", x) for name, x in files.items()]
        return Track(str(number), (), *((AudioSource(path),) for path in paths))

    monkeypatch.setattr(scoring, "usable_cores", lambda: 3)
    model, threads = identity_model(), set()
    model.separator.register_forward_pre_hook(lambda *_: threads.add(threading.current_thread()))
    tracks = [track(number, 10 ** (-number / 20)) for number in range(8)]
    clips = list(task_of(model).score_each(tracks, False))
    assert [clip["sdr"] for clip in clips] == pytest.approx(range(8), abs=0.05)
    assert threads == {threading.current_thread()}
    (tmp_path / "5band.wav").write_bytes(b"")
    with pytest.raises(MajlError, match=r"5band\.wav"):
        list(task_of(model).score_each(tracks, False))
