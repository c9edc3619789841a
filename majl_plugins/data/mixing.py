"""Cutting voices and backings out of tracks, and mixing them dry."""

from collections.abc import Sequence

from numpy.random import Generator

from majl_plugins.core.arrays import Floats
from majl_plugins.data.augmentation import transform
from majl_plugins.data.prepared import FrameLabels, Place, PreparedTrack
from majl_plugins.data.sampling import Cutter, Pool, Pools, Sampling


class Mixer:
    """Works on (channels, `cutter.length`) signals with a level near 1, margins included.

    A signal with one channel sounds alike in all of them, and costs that much less.
    """

    def __init__(self, cutter: Cutter, tracks: Sequence[PreparedTrack], sampling: Sampling) -> None:
        self.tracks, self.pools = tracks, Pools(tracks, sampling)
        self._cutter, self._settings = cutter, cutter.settings

    def place(self, rng: Generator, track: PreparedTrack, is_target: bool = True) -> Place:
        """Anywhere in it, with a random shift. A target may be shifted as a high voice is."""
        semitones = rng.uniform(-1, 1) * self._settings.shift_semitones
        if is_target and rng.random() < self._settings.high_voice_share:
            semitones = rng.uniform(*self._settings.high_voice_semitones)
        return self._cutter.place(rng, track, semitones)

    def remixes(self, rng: Generator, track: PreparedTrack) -> bool:
        """A separated voice holds traces of its own accompaniment, so it has a share of its own."""
        settings = self._settings
        share = settings.remix_share if track.true_stems else settings.remix_separated_share
        return bool((track.true_stems or share) and self.pools.backings and rng.random() < share)

    def takes(self, track: PreparedTrack, place: Place) -> list[Floats]:
        """The signals that add up to its target."""
        return [track.target(place)]

    def source(self, rng: Generator, audio: Floats, band_hz: float, varied: bool = True) -> Floats:
        """The samples of a `place`, resampled. They may be `varied` by an equaliser and a room."""
        return transform(audio, self._cutter.length, self._cutter.response(rng) if varied else None)

    def target(
        self, rng: Generator, track: PreparedTrack, place: Place, is_sung: bool = True
    ) -> tuple[list[Floats], FrameLabels]:
        """Its `takes` for a remix, and their labels."""
        takes = (take / track.target_level for take in self.takes(track, place))
        return [self.source(rng, take, track.band_hz) for take in takes], track.labels_at(place)

    def backing(self, rng: Generator, alone: bool) -> Floats:
        """One accompaniment, or under a voice perhaps two at once."""
        band = self._accompaniment(rng, self.pools.backings)
        if alone or rng.random() >= self._settings.layered_share:
            return band
        share = rng.uniform(0.2, 0.8)
        return (
            band * share**0.5 + self._accompaniment(rng, self.pools.backings) * (1 - share) ** 0.5
        )

    def master(self, rng: Generator, stems: list[Floats]) -> list[Floats]:
        """What happens to the whole mix. All stems get the same gains, so they still add up."""
        return stems

    def _accompaniment(self, rng: Generator, pool: Pool[PreparedTrack]) -> Floats:
        track = pool.draw(rng)
        audio = track.accompaniment(self.place(rng, track, is_target=False))
        return self.source(rng, audio / track.accompaniment_level, track.band_hz)
