"""A song as a user describes it, in a folder or a manifest, and which file is its mixture."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from majl_plugins.audio.reader import AudioReader, read_mono
from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import AudioSource, Stem, Track
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.storage import reading_log

LABEL_SUFFIXES = (".csv", ".tsv", ".txt", ".f0", ".lab", ".pitchtier", ".pitch")
SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "validation", "val", "dev"), "valid"),
    **dict.fromkeys(("test", "testing"), "test"),
}

_PROBE_RATE, _SLACK_SECONDS = 4000, 0.25
# As shares of energy. The error leaves room for a limiter and an equaliser on the mix.
_AUDIBLE_SHARE, _INCLUDED_SHARE, _MOST_ERROR = 1e-5, 0.9, 0.12
_LEAST_GAIN = 0.1


@dataclass
class Song:
    """Whichever files there are; `split` is empty when the user left it open."""

    name: str
    split: str
    mixture: list[Path] = field(default_factory=list)
    target: list[Path] = field(default_factory=list)
    accompaniment: list[Path] = field(default_factory=list)
    pitch: Path | None = None
    singer: str = ""
    song: str = ""
    stems: list[Stem] = field(default_factory=list)

    def track(self) -> Track:
        """Work out the missing signal: any two of the three give the third."""
        if self.stems:
            mixture = tuple(map(AudioSource, self.mixture))
            song, stems = self.song or self.name, tuple(self.stems)
            return Track(self.name, mixture, singer=self.singer, song=song, stems=stems)
        mixture, target, accompaniment = (
            tuple(map(AudioSource, paths))
            for paths in (self.mixture, self.target, self.accompaniment)
        )
        if target and accompaniment:
            for path in self.mixture:
                reading_log.pass_over(path, "the sum of the song's stems is its mixture")
            mixture = ()
        elif mixture and accompaniment:
            target = (*mixture, *(AudioSource(path, gain=-1.0) for path in self.accompaniment))
        elif target:
            mixture = mixture or target
        elif self.pitch and not mixture:
            raise MajlError(
                f"{self.pitch}: the song '{self.name}' has no mixture or target for it."
            )
        pitch = partial(read_pitch_table, self.pitch) if self.pitch else None
        return Track(
            self.name, mixture, target, accompaniment, pitch, self.singer, self.song or self.name
        )


def are_equally_long(paths: Sequence[Path]) -> bool:
    """Whether the files' headers give one length, as a song's exported tracks have."""
    seconds = []
    for path in paths:
        with suppress(MajlError), AudioReader(path, quiet=True) as reader:
            seconds.append(reader.frames / reader.rate)
    return bool(seconds) and max(seconds) - min(seconds) < _SLACK_SECONDS


def sum_of_the_others(paths: Sequence[Path]) -> Path | None:
    """The file, if any, that is about the sum of all the others, each at a gain of its own."""
    if len(paths) < 3:
        return None
    try:
        signals = [read_mono([AudioSource(path)], _PROBE_RATE) for path in paths]
    except MajlError:
        # The check of the tracks names a bad file, along with every other one.
        return None
    table = np.zeros((len(paths), max(map(len, signals))))
    for row, signal in zip(table, signals, strict=True):
        row[: len(signal)] = signal
    products, errors = table @ table.T, {}
    energies = products.diagonal()
    heard = np.flatnonzero(energies > _AUDIBLE_SHARE * energies.max())
    for index in heard if len(heard) > 2 else ():
        others = heard[heard != index]
        shared = products[others, index]
        gains = nnls(products[np.ix_(others, others)], shared)[0]
        # A bus, such as all the drums, is the sum of only a few of the others.
        included = energies[others][gains > _LEAST_GAIN * gains.max()]
        if len(included) > 1 and included.sum() > _INCLUDED_SHARE * energies[others].sum():
            errors[paths[int(index)]] = 1 - gains @ shared / energies[index]
    best = min(errors, key=errors.__getitem__, default=None)
    return best if best and errors[best] < _MOST_ERROR else None
