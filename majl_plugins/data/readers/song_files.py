"""A song's files as a user gives them, in a folder or a manifest."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import AudioSource, Stem, Track
from majl_plugins.labels.pitch_table import read_pitch_table

LABEL_SUFFIXES = (".csv", ".tsv", ".txt", ".f0", ".lab", ".pitchtier", ".pitch")
SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "validation", "val", "dev"), "valid"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass
class SongFiles:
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
    mixdown: list[Path] = field(default_factory=list)

    def track(self) -> Track:
        """Work out the missing signal: any two of the three give the third."""
        mixture, target, accompaniment, mixdown = (
            tuple(map(AudioSource, paths))
            for paths in (self.mixture, self.target, self.accompaniment, self.mixdown)
        )
        named = partial(Track, self.name, singer=self.singer, song=self.song or self.name)
        if self.stems:
            return named(mixture, stems=tuple(self.stems), mixdown=mixdown)
        if target and accompaniment:
            mixture, mixdown = (), mixture
        elif mixture and accompaniment:
            target = difference(self.mixture, self.accompaniment)
        elif target:
            mixture = mixture or target
        elif self.pitch and not mixture:
            raise MajlError(
                f"{self.pitch}: the song '{self.name}' has no mixture or target for it."
            )
        pitch = partial(read_pitch_table, self.pitch) if self.pitch else None
        return named(mixture, target, accompaniment, pitch, mixdown=mixdown)


def stem_of(name: str, audio: Iterable[Path], pitch: Path | None = None) -> Stem:
    """A named source, from its files."""
    read = partial(read_pitch_table, pitch) if pitch else None
    return Stem(name, tuple(map(AudioSource, audio)), read)


def difference(mixture: Sequence[Path], accompaniment: Sequence[Path]) -> tuple[AudioSource, ...]:
    """The target that the accompaniment leaves of the mixture."""
    return *map(AudioSource, mixture), *(AudioSource(path, gain=-1.0) for path in accompaniment)
