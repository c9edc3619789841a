"""Generated songs with stems and pitch labels. They test the plumbing, not the quality."""

from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.splits import split_at_random
from majl_plugins.data.synthesis.tones import RATE, accompany, sing
from majl_plugins.io.atomic import atomic_path, write_bytes
from majl_plugins.io.pitch_table import format_pitch_table, read_pitch_table

_SINGERS = 10


def read_generated(
    folder: Path,
    songs: int = 100,
    seconds: int = 4,
    glide_share: float = 0.15,
    even_share: float = 0.0,
) -> Splits:
    """Songs by ten pretend singers; those not yet in `folder` are made."""
    tracks = []
    for index in range(songs):
        home = folder / f"song_{index:03d}"
        if not (home / "pitch.csv").exists():
            rng = np.random.default_rng(index)
            vocals, pitch = sing(rng, seconds, glide_share, even_share)
            _write_song(home, vocals, accompany(rng, seconds), pitch)
        tracks.append(
            Track(
                home.name,
                target=(AudioSource(home / "vocals.wav"),),
                accompaniment=(AudioSource(home / "accompaniment.wav"),),
                pitch=partial(read_pitch_table, home / "pitch.csv"),
                singer=f"singer_{index % _SINGERS}",
            )
        )
    return split_at_random(tracks, 0.1, 0.1, by_singer=True)


def _write_song(home: Path, vocals: Floats, backing: Floats, pitch: PitchCurve) -> None:
    stems = {"vocals": vocals, "accompaniment": backing, "mixture": vocals + backing}
    gain = 0.9 / max(np.abs(stem).max() for stem in stems.values())
    for name, stem in stems.items():
        with atomic_path(home / f"{name}.wav") as temporary:
            soundfile.write(temporary, stem * gain, RATE)
    # Written last, so that it marks the song as complete.
    write_bytes(home / "pitch.csv", format_pitch_table(pitch).encode())
