"""ADC2004 and MIREX05: mixtures with melody labels, used for testing only."""

import re
from functools import partial
from pathlib import Path

from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.readers.files import audio_files, label_file
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.storage import reading_log

_INSTRUMENTAL = re.compile(r"jazz\d|midi\d|train1[0-3]")


def read_melody_set(folder: Path, vocal_only: bool = True) -> Splits:
    """Clips beside `<name>REF.txt`; by default only those whose melody is sung."""
    tracks = []
    for name, audio in audio_files(folder).items():
        labels = folder / f"{name.removesuffix('MIDI')}REF.txt"
        if vocal_only and _INSTRUMENTAL.match(name):
            for path in (audio, labels):
                reading_log.pass_over(path, "the melody is not sung; see `vocal_only`")
        else:
            pitch = partial(read_pitch_table, label_file(audio, labels), "Hz")
            tracks.append(Track(name, (AudioSource(audio),), pitch=pitch))
    return Splits(test=tracks)
