"""Examples for several targets: all in one mixture if one separator gives them, or else apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from torch.utils.data import Dataset

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.targets import is_voice
from majl_plugins.core.track import Track
from majl_plugins.data.augmentation import happens
from majl_plugins.data.prepared import FrameLabels, PreparedTrack
from majl_plugins.data.sampling import Pool, Pools, TrainingData
from majl_plugins.evaluation.trained_tracks import song_name
from majl_plugins.nn.joint import SourcesModel
from majl_plugins.tasks.melody.examples import (
    Example,
    Examples,
    LabelFiller,
    examples_of,
    leave_unlabelled,
    prepare_track,
    voiceless,
)


@dataclass(frozen=True)
class PreparedSong(PreparedTrack):
    """A song's scratch file for each target. Its accompaniment is what the known ones leave.

    A source is None where the stage has no label for it. `known` says whose stem is true, or
    was written by a teacher.
    """

    sources: tuple[PreparedTrack | None, ...] = ()
    known: tuple[bool, ...] = ()

    @classmethod
    def of(cls, sources: Sequence[PreparedTrack | None]) -> "PreparedSong":
        """From the files in the order of the targets. Each of them holds the whole mixture."""
        known = tuple(
            own is not None and bool(own.labels(0, own.frames).separation_confidence.any())
            for own in sources
        )
        whole: dict[str, Any] = {
            "true_stems": all(own is not None and own.true_stems for own in sources),
            "accompaniment_level": 1.0,
        }
        return cls(**vars(next(filter(None, sources))) | whole, sources=tuple(sources), known=known)

    @property
    def has_target(self) -> bool:
        """Whether any target may sound in it."""
        return any(own.has_target for own in self.sources if own)

    @property
    def has_accompaniment(self) -> bool:
        """Whether the accompaniment is sure to hold no target."""
        return all(self.known)

    def accompaniment(self, start: int, count: int) -> Floats:
        """The mixture without the known stems."""
        mixture = super().target(start, count) + super().accompaniment(start, count)
        stems = (own for own, known in zip(self.sources, self.known, strict=True) if own and known)
        return mixture - sum(own.target(start, count) for own in stems)


class _Shelf(NamedTuple):
    """The pools of whole songs, and those of each target's stems."""

    songs: Pools
    stems: list[Pools]

    @classmethod
    def of(cls, songs: Sequence[tuple[str, PreparedSong]], data: TrainingData) -> "_Shelf":
        """From songs, each with its dataset's name."""

        def pools(named: Sequence[tuple[str, PreparedTrack]]) -> Pools:
            return Pools.of([own for _, own in named], [name for name, _ in named], data.sampling)

        def remixable(song: PreparedSong, index: int) -> PreparedTrack | None:
            own, takes_guesses = song.sources[index], data.augmentation.remix_separated_share > 0
            return own if own and song.known[index] and (own.true_stems or takes_guesses) else None

        stems = [
            pools([(name, own) for name, song in songs if (own := remixable(song, index))])
            for index in range(len(songs[0][1].sources))
        ]
        return cls(pools(songs), stems)


class _Mix(NamedTuple):
    """Each target's stem and labels, and all else that sounds."""

    stems: list[Floats]
    labels: list[FrameLabels]
    rest: Floats


class Mixtures(Examples):
    """Each array has an axis of targets first, and all targets have the same mixture.

    In a remix each stem comes from a song of its own. A stem that is not known stays in the
    mixture with a confidence of 0, and such a song is never remixed.
    """

    def __init__(
        self,
        data: TrainingData,
        pairs: Sequence[tuple[Track, PreparedTrack]],
        targets: Sequence[str],
    ) -> None:
        files: dict[str, tuple[str, dict[str, PreparedTrack]]] = {}
        for track, prepared in pairs:
            _, by_target = files.setdefault(song_name(track), (data.datasets[track.name], {}))
            by_target[track.target_name] = prepared
        songs = [
            (dataset, PreparedSong.of([own.get(name) for name in targets]))
            for dataset, own in files.values()
        ]
        main = [pair for pair in songs if pair[0] == data.dataset and pair[1].has_target]
        self._shelf, self._plain_shelf = _Shelf.of(songs, data), _Shelf.of(main or songs, data)
        self.songs = [song for _, song in songs if song.has_target]
        # Harmonies and a record's effects go to the first voice.
        self._singer = next((index for index, name in enumerate(targets) if is_voice(name)), None)
        lead, whole = self._shelf.stems[self._singer or 0], self._shelf.songs
        pools = Pools(lead.voices, whole.backings, whole.leads, lead.solos)
        clock = data.audio.rate, data.audio.hop, data.segment_frames
        super().__init__(self.songs, data.augmentation, *clock, pools)

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        rng, settings = np.random.default_rng(key), self._settings
        is_plain = happens(rng, settings.plain_share)
        shelf = self._plain_shelf if is_plain else self._shelf
        is_produced = settings.imitates_records and not is_plain
        song, start, count, first_frame = self._excerpt(rng, shelf.songs.voices)
        assert isinstance(song, PreparedSong)
        can_remix = song.has_accompaniment and all(pools.voices.tracks for pools in shelf.stems)
        if can_remix and self._is_remixed(rng, song, shelf.songs):
            mix = self._remixed(rng, shelf, is_produced)
            heard = [True] * len(mix.stems)
        else:
            mix = self._as_recorded(rng, song, start, count, first_frame, is_produced)
            heard = list(song.known)
        stems, rest, labels = np.stack(mix.stems), mix.rest, mix.labels
        if is_produced:
            stems, rest = map(self._cutter.trim, self._producer.master(rng, stems, rest))
            stems, rest = (stems, rest) if self._channels else (stems[:, 0], rest[0])
        gain, harmony_hz = self._cutter.gain(rng), np.zeros((len(stems), len(labels[0].hz)), "f")
        lead = self._singer or 0
        if happens(rng, settings.harmony_share) and heard[lead] and self._pools.voices.tracks:
            stems = stems.copy()
            stems[lead], labels[lead], harmony_hz[lead] = self._with_harmony(
                rng, stems[lead], labels[lead]
            )
        return Example(
            np.stack([(stems[heard].sum(0) + rest) * gain] * len(stems)),
            stems * gain,
            np.stack([own.hz for own in labels]),
            np.stack([own.separation_confidence for own in labels]),
            np.stack([own.pitch_confidence for own in labels]),
            harmony_hz,
        )

    def _as_recorded(
        self,
        rng: Generator,
        song: PreparedSong,
        start: int,
        count: int,
        first_frame: float,
        is_produced: bool,
    ) -> _Mix:
        is_varied = happens(rng, self._settings.rebalance_share)

        def cut(audio: Floats) -> Floats:
            audio = self._rendered(rng, audio, song.band_hz, is_produced, is_varied)
            return audio * self._balance(rng) if is_varied else audio

        rest, nothing = (
            cut(song.accompaniment(start, count)),
            np.zeros(self._cutter.frames + 1, "f"),
        )
        speed, unknown = count / self._cutter.length, FrameLabels(nothing, nothing, nothing)
        return _Mix(
            [cut(own.target(start, count)) if own else 0 * rest for own in song.sources],
            [self._labels(own, first_frame, speed) if own else unknown for own in song.sources],
            rest,
        )

    def _remixed(self, rng: Generator, shelf: _Shelf, is_produced: bool) -> _Mix:
        settings, targets = self._settings, range(len(shelf.stems))
        if happens(rng, settings.solo_share):
            soloist = rng.integers(len(targets))
            plays, has_rest = [index == soloist for index in targets], False
        else:
            plays, has_rest = [not happens(rng, settings.voiceless_share) for _ in targets], True
        stems, labels = [], []
        for index, pools in enumerate(shelf.stems):
            pool = pools.solos if pools.solos.tracks and not has_rest else pools.voices
            stem, own = self._stem(rng, pool, is_produced, index == self._singer)
            stems.append(stem * self._balance(rng) * plays[index])
            labels.append(own if plays[index] else voiceless(own))
        if is_produced:
            rest = self._producer.backing(rng, alone=False)
        else:
            rest = self._band(rng, shelf.songs.backings)
        return _Mix(stems, labels, rest * has_rest)

    def _stem(
        self, rng: Generator, pool: Pool[PreparedTrack], is_produced: bool, is_singer: bool
    ) -> tuple[Floats, FrameLabels]:
        """At the level that it has in its own song."""
        track, start, count, labels = self._voice(rng, pool)
        if is_produced and is_singer:
            voice, labels = self._vocals(rng, track, start, count, labels)
            return voice * track.target_level, labels
        return self._rendered(rng, track.target(start, count), track.band_hz, is_produced), labels

    def _rendered(
        self, rng: Generator, audio: Floats, band_hz: float, is_produced: bool, varied: bool = True
    ) -> Floats:
        """Produced audio keeps its margins and a channel axis until it is mastered."""
        if is_produced:
            return self._producer.source(rng, audio, band_hz, eq=varied)
        return self._cutter.render(audio, self._cutter.response(rng) if varied else None)

    def _balance(self, rng: Generator) -> np.float32:
        return np.float32(10 ** (rng.uniform(*self._settings.balance_db) / 20))


class ExamplesByTarget(Dataset[Example[Floats]]):
    """An example for each target, each with a mixture of its own, along a new first axis."""

    def __init__(self, sets: Sequence[Examples]) -> None:
        self._sets = sets

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        drawn = [examples[(*key, index)] for index, examples in enumerate(self._sets)]
        return Example(*map(np.stack, zip(*drawn, strict=True)))


def joint_examples(
    data: TrainingData, model: ModelInfo, fill: LabelFiller = leave_unlabelled
) -> tuple[Dataset[Example[Floats]], list[int]]:
    """The training set for the model's targets, and its tracks' lengths on the model's clock.

    With separators side by side, the lengths are those of the target that has the most audio.
    """
    written = data.prepare(data.tracks, partial(prepare_track, audio=data.audio, fill=fill))
    pairs = list(zip(data.tracks, written, strict=True))
    if not isinstance(model, SourcesModel):
        return examples_of(data, pairs, model.hop)
    groups = [[pair for pair in pairs if pair[0].target_name == name] for name in model.targets]
    for name, group in zip(model.targets, groups, strict=True):
        if not any(prepared.has_target for _, prepared in group):
            raise MajlError(f"No training track has the target '{name}'.")
    if model.shares_separator:
        mixtures = Mixtures(data, pairs, model.targets)
        return mixtures, [song.samples * model.hop // data.audio.hop for song in mixtures.songs]
    sets, lengths = zip(*(examples_of(data, group, model.hop) for group in groups), strict=True)
    return ExamplesByTarget(sets), max(lengths, key=sum)
