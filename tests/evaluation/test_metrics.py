import json
from math import log10

import numpy as np
import pytest
from helpers import identity_model, tone
from scipy import signal

from majl_plugins import evaluate
from majl_plugins.core.optional import import_alone
from majl_plugins.evaluation.metrics import bss_eval_scores, separation_scores, si_sdr


def test_sdr_is_not_scale_invariant():
    reference = np.array([3.0, 4.0])
    scores = separation_scores(reference + np.array([0, 10]), reference, reference / 2)
    assert scores == pytest.approx({"sdr": 10 * log10(4), "nsdr": 10 * log10(16)})


def test_silent_and_perfect_clips_stay_valid_json():
    assert separation_scores(np.ones(2), np.zeros(2), np.ones(2)) == {}
    assert (
        json.dumps(separation_scores(*[np.ones(2)] * 3), allow_nan=False)
        == '{"sdr": 120.0, "nsdr": 0.0}'
    )


def test_bss_eval_measures_a_known_leak():
    voice, backing = np.random.default_rng(0).normal(size=(2, 48000))
    scores = bss_eval_scores(voice + backing, voice, voice + backing / 10, 16000)
    assert (scores["bss_sdr"], scores["bss_sir"]) == pytest.approx((20, 20), abs=0.2)
    assert scores["bss_sar"] > 60


def test_bss_eval_of_band_limited_sources_is_sane():
    noise = np.random.default_rng(0).normal(size=(3, 48000))
    voice, backing = signal.sosfilt(
        signal.butter(12, 0.5, output="sos"), noise[:2] * np.hanning(48000)
    )
    scores = bss_eval_scores(voice + backing, voice, voice + noise[2] / 30, 16000)
    assert scores["bss_isr"] > 20 and scores["bss_sar"] == pytest.approx(scores["bss_sdr"], abs=1)


def test_the_untouched_mixture_scores_its_own_ratio(mir1k):
    scores = evaluate("mir1k", mir1k, identity_model())
    assert [clip["name"] for clip in scores["clips"]] == ["ariel_1_01"]
    assert scores["summary"]["sdr"] == pytest.approx(20 * log10(tone(370, 1).std() / 0.1), abs=0.2)
    assert scores["summary"]["gnsdr"] == pytest.approx(0, abs=1e-4)


def test_si_sdr_ignores_scale():
    assert si_sdr(np.array([1.0, 0]), np.array([7.0, 0.7])) == pytest.approx(20)
    assert si_sdr(np.array([1.0, 0]), np.zeros(2)) == -120


@pytest.mark.parametrize("channels", [1, 2])
def test_bss_eval_gives_musevals_figures(channels):
    """With echoes, a leak, noise, a silent window, and a last window that is not whole."""
    voice, backing, noise = np.random.default_rng(0).normal(size=(3, 36000, channels))
    voice[8000:16000] = 0
    echo = np.roll(voice, 40, 0)[:, ::-1]
    found = 0.8 * voice + 0.2 * echo + np.linspace(0, 0.5, 36000)[:, None] * backing + 0.1 * noise
    # Importing the whole package fails where FFmpeg is not installed.
    museval = import_alone("museval", "metrics", "BSS Eval")
    sources = np.stack([voice, backing]), np.stack([found, voice + backing - found])
    expected = [np.nanmedian(own[0]) for own in museval.bss_eval(*sources, 8000, 8000)[:4]]
    scores = bss_eval_scores(voice + backing, voice, found, 8000)
    assert list(scores.values()) == pytest.approx(expected, abs=0.001)


def test_a_stem_of_dither_is_silent():
    band, dither = tone(220, 1), np.random.default_rng(0).integers(-1, 2, 16000) / 32768
    assert separation_scores(band + dither, dither, band / 100) == {}
    assert bss_eval_scores(band + dither, dither, band / 100, 16000) == {}
