import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import identity_model, tone, write_audio

from majl_plugins import AudioSource, CompactEstimator, MajlError, PitchCurve, Track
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


class Plugin(torch.nn.Module):
    pass


@pytest.fixture
def six_cores():
    torch.set_num_threads(6)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("part", "at_once"),
    [(torch.nn.Identity, True), (Plugin, False), (lambda: torch.nn.Linear(2500, 2000), False)],
)
def test_only_a_small_model_of_known_parts_scores_several_tracks_at_once(
    tmp_path, monkeypatch, six_cores, part, at_once
):
    def track(number, band):
        files = {"voice": tone(200, 0.3) / 4, "band": tone(700, 0.3) / 4 * band}
        paths = [write_audio(tmp_path / f"{number}{name}.wav", x) for name, x in files.items()]
        return Track(str(number), (), *((AudioSource(path),) for path in paths))

    monkeypatch.setattr(scoring, "usable_cores", lambda: 3)
    model, seen, caller = identity_model(), set(), threading.current_thread()
    model.estimator, model.separator.part = CompactEstimator(), part()
    model.separator.register_forward_pre_hook(
        lambda *_: seen.add((threading.current_thread() is caller, torch.get_num_threads()))
    )
    tracks = [track(number, 10 ** (-number / 20)) for number in range(8)]
    clips = list(task_of(model).score_each(tracks, False))
    assert [clip["sdr"] for clip in clips] == pytest.approx(range(8), abs=0.05)
    assert seen == {(False, 2) if at_once else (True, 6)}
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 6
    (tmp_path / "5band.wav").write_bytes(b"")
    with pytest.raises(MajlError, match=r"5band\.wav"):
        list(task_of(model).score_each(tracks, False))
