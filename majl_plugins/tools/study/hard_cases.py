"""Held-out tracks made harder, to score a model where weights on hard samples should matter."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import soxr

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.data.loading import load_track, with_length

_QUIET_DB, _HARMONY_DB, _HIGH_SEMITONES = -8, -4, 7

# From a voice, another clip's voice and their rate, to the new voice and its speed.
_Change = Callable[[Floats, Floats, int], tuple[Floats, float]]


def _quiet_voice(voice: Floats, other: Floats, rate: int) -> tuple[Floats, float]:
    return voice * 10 ** (_QUIET_DB / 20), 1


def _harmony(voice: Floats, other: Floats, rate: int) -> tuple[Floats, float]:
    """Both voices are to be separated. The pitch to find is the louder one's."""
    other = np.resize(other, len(voice))
    gain = 10 ** (_HARMONY_DB / 20) * voice.std() / max(float(other.std()), 1e-8)
    return voice + gain * other, 1


def _high_voice(voice: Floats, other: Floats, rate: int) -> tuple[Floats, float]:
    speed = 2 ** (_HIGH_SEMITONES / 12)
    return soxr.resample(voice, rate * speed, rate), speed


HARD_CASES: dict[str, _Change] = {
    "quiet_voice": _quiet_voice,
    "harmony": _harmony,
    "high_voice": _high_voice,
}


def hard_tracks(case: str, tracks: Sequence[Track], rate: int, folder: Path) -> list[Track]:
    """Each track with its voice changed, over its own accompaniment, as a file in `folder`."""
    made = []
    for index, track in enumerate(tracks):
        loaded = load_track(track, rate)
        other = load_track(tracks[(index + len(tracks) // 2) % len(tracks)], rate).target
        if loaded.target is None or loaded.pitch is None or other is None:
            raise MajlError(f"{case} needs held-out tracks that all have stems and pitch.")
        voice, speed = HARD_CASES[case](loaded.target, other, rate)
        backing = with_length(loaded.mixture - loaded.target, len(voice))
        path = folder / f"{case}-{index}.wav"
        soundfile.write(path, np.stack([backing, voice], 1), rate, "FLOAT")
        pitch = partial(PitchCurve, loaded.pitch.times / speed, loaded.pitch.frequencies * speed)
        stems = (AudioSource(path, channel=1),), (AudioSource(path, channel=0),)
        made.append(Track(track.name, target=stems[0], accompaniment=stems[1], pitch=pitch))
    return made
