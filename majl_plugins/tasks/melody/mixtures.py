"""Examples for several targets: all in one mixture if one separator gives them, or else apart."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
from numpy.random import Generator
from torch.utils.data import Dataset

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import require
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.targets import is_voice
from majl_plugins.data.augmentation import happens
from majl_plugins.data.mixing import Mixer
from majl_plugins.data.prepared import FrameLabels, Place, PreparedTrack
from majl_plugins.data.sampling import Pools, TrainingData
from majl_plugins.evaluation.trained_tracks import song_name
from majl_plugins.nn.joint import SourcesModel
from majl_plugins.tasks.melody.examples import (
    Example,
    Examples,
    LabelFiller,
    examples_of,
    leave_unlabelled,
    prepare_track,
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
    def of(cls, sources: Sequence[PreparedTrack | None], singer: int) -> "PreparedSong":
        """From the files in the order of the targets. Each of them holds the whole mixture."""
        known = tuple(
            bool(own and own.labels(0, own.frames).separation_confidence.any()) for own in sources
        )
        is_true = all(own and own.true_stems for own in sources)
        first = sources[singer] or next(filter(None, sources))
        whole = replace(first, true_stems=is_true, accompaniment_level=1.0)
        return cls(**vars(whole), sources=tuple(sources), known=known)

    @property
    def has_target(self) -> bool:
        """Whether any target may sound in it."""
        return any(own.has_target for own in self.sources if own)

    @property
    def has_accompaniment(self) -> bool:
        """Whether the accompaniment is sure to hold no target."""
        return all(self.known)

    def accompaniment(self, place: Place) -> Floats:
        """The mixture without the known stems."""
        stems = [own.target(place) for own in compress(self.sources, self.known) if own]
        return super().target(place) + super().accompaniment(place) - sum(stems)


class Mixtures(Examples):
    """Each array has an axis of targets first, and all targets have the same mixture.

    In a remix each stem comes from a song of its own. A stem that is not known stays in the
    mixture with a confidence of 0, and such a song is never remixed. Harmonies and a record's
    effects go to the `singer`, which is the place of the first voice among the targets.
    """

    def __init__(self, data: TrainingData, songs: list[PreparedSong], singer: int | None) -> None:
        super().__init__(songs, data.cutter(), data.sampling, data.dataset)
        self._singer, takes_guesses = singer, data.augmentation.remix_separated_share > 0

        def stems(songs: Sequence[Any], index: int) -> Pools:
            known = [song.sources[index] for song in songs if song.known[index]]
            return Pools([own for own in known if own.true_stems or takes_guesses], data.sampling)

        self._stems = {
            mixer: [stems(mixer.tracks, index) for index in range(len(songs[0].sources))]
            for mixer in (self._plain, self._usual)
        }

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        mixer = self._mixer(rng := np.random.default_rng(key))
        song = cast(PreparedSong, mixer.pools.voices.draw(rng))
        place = mixer.place(rng, song)
        can_remix = song.has_accompaniment and all(pools.voices for pools in self._stems[mixer])
        if can_remix and mixer.remixes(rng, song):
            stems, labels = self._remixed(rng, mixer)
        else:
            stems, labels = self._as_recorded(rng, mixer, song, place)
        *stems, rest = mixer.master(rng, stems)
        cut, lead = partial(self._cut, self._cutter.gain(rng)), self._singer or 0
        harmonies = [np.zeros_like(own.hz) for own in labels]
        if song.known[lead]:
            harmonised = self._with_harmony(rng, stems[lead], labels[lead])
            stems[lead], labels[lead], harmonies[lead] = harmonised
        mixture = cut(sum(compress(stems, song.known), rest))
        each = zip(stems, labels, harmonies, strict=True)
        return _stacked(Example(mixture, cut(stem), *own, hz) for stem, own, hz in each)

    def _as_recorded(
        self, rng: Generator, mixer: Mixer, song: PreparedSong, place: Place
    ) -> tuple[list[Floats], list[FrameLabels]]:
        """The targets' stems and, last, all else that sounds; and the targets' labels."""
        is_varied = happens(rng, self._settings.rebalance_share)

        def cut(audio: Floats) -> Floats:
            audio = mixer.source(rng, audio, song.band_hz, is_varied)
            return audio * self._balance(rng) if is_varied else audio

        rest = cut(song.accompaniment(place))
        unknown = FrameLabels(*np.zeros((3, place.frames), np.float32))
        stems = [cut(own.target(place)) if own else 0 * rest for own in song.sources]
        return [*stems, rest], [own.labels_at(place) if own else unknown for own in song.sources]

    def _remixed(self, rng: Generator, mixer: Mixer) -> tuple[list[Floats], list[FrameLabels]]:
        """As `_as_recorded`. Each stem has about the level that it has in its own song."""
        settings, count = self._settings, len(self._stems[mixer])
        if is_solo := happens(rng, settings.solo_share):
            plays = list(np.arange(count) == rng.integers(count))
        else:
            plays = [not happens(rng, settings.voiceless_share) for _ in range(count)]
        stems, labels = [], []
        for index, pools in enumerate(self._stems[mixer]):
            track = (pools.solos if is_solo and pools.solos else pools.voices).draw(rng)
            (stem,), own = mixer.target(rng, track, mixer.place(rng, track), index == self._singer)
            stems.append(stem * (track.target_level * self._balance(rng)) * plays[index])
            labels.append(own if plays[index] else own.voiceless())
        return [*stems, mixer.backing(rng, alone=False) * (not is_solo)], labels


class ExamplesByTarget(Dataset[Example[Floats]]):
    """An example for each target, each with a mixture of its own, along a new first axis."""

    def __init__(self, sets: Sequence[Examples]) -> None:
        self._sets = sets

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        return _stacked(examples[(*key, index)] for index, examples in enumerate(self._sets))


def _stacked(examples: Iterable[Example[Floats]]) -> Example[Floats]:
    return Example(*map(np.stack, zip(*examples, strict=True)))


def joint_examples(
    data: TrainingData, model: ModelInfo, fill: LabelFiller = leave_unlabelled
) -> tuple[Dataset[Example[Floats]], list[int]]:
    """The training set for the model's targets, and its tracks' lengths on the model's clock.

    With separators side by side, the lengths are those of the target that has the most audio.
    """
    files = data.written(partial(prepare_track, audio=data.audio, fill=fill))
    if not isinstance(model, SourcesModel):
        return examples_of(data, files, model.hop)
    by_song = defaultdict[str, dict[str, PreparedTrack]](dict)
    for track, file in zip(data.tracks, files, strict=True):
        by_song[song_name(track)][track.target_name] = file
    groups = [[own[name] for own in by_song.values() if name in own] for name in model.targets]
    for name, group in zip(model.targets, groups, strict=True):
        require(any(f.has_target for f in group), f"No training track has the target '{name}'.")
    if not model.shares_separator:
        sets, lengths = zip(*(examples_of(data, group, model.hop) for group in groups), strict=True)
        return ExamplesByTarget(sets), max(lengths, key=sum)
    singer = next((index for index, name in enumerate(model.targets) if is_voice(name)), None)
    sources = ([own.get(name) for name in model.targets] for own in by_song.values())
    songs = [PreparedSong.of(own, singer or 0) for own in sources]
    samples = [song.samples * model.hop // data.audio.hop for song in songs if song.has_target]
    return Mixtures(data, songs, singer), samples
