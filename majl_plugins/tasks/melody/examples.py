"""From a run's tracks to examples that are cut on demand, each a pure function of its key."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from majl_plugins.audio.reader import stored_format
from majl_plugins.core.arrays import Floats
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import Track
from majl_plugins.data.augmentation import Augmentation, happens
from majl_plugins.data.loading import check_track, load_track
from majl_plugins.data.prepared import FrameLabels, PreparedTrack, write_prepared
from majl_plugins.data.production import Producer
from majl_plugins.data.sampling import Array, Cutter, Pool, Pools, TrainingData
from majl_plugins.training import distributed

logger = logging.getLogger(__name__)

_HARMONY_DB = (-6, 0)


class Stems(NamedTuple):
    """The parts of an example. The `lead` in its target is known only for some tracks."""

    target: Floats
    accompaniment: Floats
    labels: FrameLabels
    lead: Floats | None = None


# Takes a track that lacks labels, its target or else its mixture, and its Hz or else zeros.
LabelFiller = Callable[[Track, Floats, Floats], tuple[Floats, FrameLabels]]


class Example(NamedTuple, Generic[Array]):
    """One training example of a melody model. In a batch, each tensor has a batch axis first.

    Args:
        mixture: `frames * hop` samples with a level near 1. A channel axis comes first if the
            model's `audio_format` has channels.
        target: The target in that mixture, shaped alike.
        hz: Its pitch in each of `frames + 1` frames, with 0 where it has none.
        separation_confidence: How far each frame of the target is trusted, from 0 to 1.
        pitch_confidence: How far each frame's pitch is trusted, from 0 to 1.
        harmony_hz: The pitch of a second voice in the target, with 0 where there is none.
    """

    mixture: Array
    target: Array
    hz: Array
    separation_confidence: Array
    pitch_confidence: Array
    harmony_hz: Array


class Examples(Dataset[Example[Floats]]):
    """An endless set of examples, indexed by tuples of whole numbers that seed them.

    `pools` says how often each track is drawn. `plain` holds the tracks for `plain_share`. A target
    that is not `pitched` gets none of a singer's effects.
    """

    def __init__(
        self,
        tracks: Sequence[PreparedTrack],
        augmentation: Augmentation,
        rate: int,
        hop: int,
        frames: int,
        pools: Pools | None = None,
        plain: Sequence[PreparedTrack] = (),
        pitched: bool = True,
    ) -> None:
        self._pitched = pitched
        self._pools = pools or Pools.of(tracks)
        self._plain = Pools.of(plain) if any(track.has_target for track in plain) else self._pools
        self._settings, self._channels = augmentation, tracks[0].channels
        self._divides = any(track.is_divided for track in tracks)
        self._cutter = Cutter(augmentation, rate, hop, frames)
        self._producer = Producer(self._cutter, self._pools, self._channels or 1)

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        return self.with_lead(key)[0]

    def with_lead(self, key: tuple[int, ...]) -> tuple[Example[Floats], Floats | None]:
        """The example, and the lead in its target if that is known."""
        rng, settings = np.random.default_rng(key), self._settings
        if self._pools.solos.tracks and happens(rng, settings.solo_share):
            target, backing, labels, lead = self._solo(rng)
        elif happens(rng, settings.plain_share):
            target, backing, labels, lead = self._dry(rng, self._plain)
        elif settings.imitates_records or self._divides:
            target, backing, labels, lead = self._produced(rng)
        else:
            target, backing, labels, lead = self._dry(rng, self._pools)
        gain, harmony_hz = self._cutter.gain(rng), np.zeros_like(labels.hz)
        if happens(rng, settings.harmony_share):
            target, labels, harmony_hz = self._with_harmony(rng, target, labels)
        example = Example(
            (target + backing) * gain,
            target * gain,
            labels.hz,
            labels.separation_confidence,
            labels.pitch_confidence,
            harmony_hz,
        )
        return example, None if lead is None else lead * gain

    def _dry(self, rng: np.random.Generator, pools: Pools) -> Stems:
        track, start, count, labels = self._voice(rng, pools.voices)
        target, render = track.target(start, count), self._cutter.render
        if self._is_remixed(rng, track, pools):
            return _sung(
                track, *self._remix(rng, target / track.target_level, labels, pools.backings)
            )
        backing = track.accompaniment(start, count)
        if happens(rng, self._settings.rebalance_share):
            stems = target / track.target_level, backing / track.accompaniment_level
            rendered = [render(stem, self._cutter.response(rng)) for stem in stems]
            return _sung(track, *self._balanced(rng, *rendered), labels)
        return _sung(track, render(target, None), render(backing, None), labels)

    def _solo(self, rng: np.random.Generator) -> Stems:
        """A dry voice from the datasets that `sampling.solos` names, with nothing else."""
        track, start, count, labels = self._voice(rng, self._pools.solos)
        voice = track.target(start, count) / track.target_level
        voice = self._cutter.render(voice, self._cutter.response(rng))
        return _sung(track, voice, np.zeros_like(voice), labels)

    def _produced(self, rng: np.random.Generator) -> Stems:
        """With the effects of a record. A voice that a teacher separated has them already."""
        settings, producer = self._settings, self._producer
        track, start, count, labels = self._voice(rng, self._pools.voices)
        if not self._is_remixed(rng, track, self._pools):
            stems = *track.voices(start, count), track.accompaniment(start, count)
            *voices, backing = (producer.source(rng, x, track.band_hz, eq=False) for x in stems)
            voice = np.stack(voices) if track.is_divided else voices[0]
        elif (kind := rng.random()) < settings.voiceless_share:
            backing, labels = producer.backing(rng, alone=True), voiceless(labels)
            voice = np.zeros_like(backing)
        else:
            voice, labels = self._vocals(rng, track, start, count, labels)
            if kind < settings.voiceless_share + settings.solo_share:
                backing = np.zeros(voice.shape[-2:], np.float32)
            else:
                voice, backing = self._balanced(rng, voice, producer.backing(rng, alone=False))
        voice, backing = map(self._cutter.trim, producer.master(rng, voice, backing))
        if voice.ndim == 3:
            return Stems(voice.sum(0), backing, labels, voice[0])
        if self._channels:
            return _sung(track, voice, backing, labels)
        return _sung(track, voice[0], backing[0], labels)

    def _vocals(
        self,
        rng: np.random.Generator,
        track: PreparedTrack,
        start: int,
        count: int,
        labels: FrameLabels,
    ) -> tuple[Floats, FrameLabels]:
        """Those of a divided track have the lead and the backing vocals along a first axis."""
        producer, takes = self._producer, track.voices(start, count)
        voices = [producer.source(rng, take / track.target_level, track.band_hz) for take in takes]
        if track.is_divided:
            return producer.divided_vocals(rng, voices[0], voices[1], labels)
        is_dry = track.true_stems and self._pitched
        return producer.vocals(rng, voices[0], labels) if is_dry else (voices[0], labels)

    def _is_remixed(self, rng: np.random.Generator, track: PreparedTrack, pools: Pools) -> bool:
        # A separated voice carries traces of its own accompaniment, so it has a share of its own.
        settings = self._settings
        share = settings.remix_share if track.true_stems else settings.remix_separated_share
        return bool((track.true_stems or share) and pools.backings.tracks and rng.random() < share)

    def _voice(
        self, rng: np.random.Generator, pool: Pool[PreparedTrack]
    ) -> tuple[PreparedTrack, int, int, FrameLabels]:
        """A track, the samples to read from it, and their labels after the pitch shift."""
        track, start, count, first_frame = self._excerpt(rng, pool)
        return track, start, count, self._labels(track, first_frame, count / self._cutter.length)

    def _excerpt(
        self, rng: np.random.Generator, pool: Pool[PreparedTrack]
    ) -> tuple[PreparedTrack, int, int, float]:
        """A track, the samples to read from it, and the frame at which the segment starts."""
        settings, track = self._settings, pool.draw(rng)
        semitones = rng.uniform(-1, 1) * settings.shift_semitones
        if rng.random() < settings.high_voice_share:
            semitones = rng.uniform(*settings.high_voice_semitones)
        first_frame, start, count = self._cutter.place(rng, track.samples, semitones)
        return track, start, count, first_frame

    def _remix(
        self,
        rng: np.random.Generator,
        voice: Floats,
        labels: FrameLabels,
        pool: Pool[PreparedTrack],
    ) -> tuple[Floats, Floats, FrameLabels]:
        settings, kind = self._settings, rng.random()
        if kind < settings.voiceless_share:
            backing = self._backing(rng, pool)
            return np.zeros_like(backing), backing, voiceless(labels)
        voice = self._cutter.render(voice, self._cutter.response(rng))
        if kind < settings.voiceless_share + settings.solo_share:
            return voice, np.zeros_like(voice), labels
        return *self._balanced(rng, voice, self._band(rng, pool)), labels

    def _band(self, rng: np.random.Generator, pool: Pool[PreparedTrack]) -> Floats:
        """One accompaniment, or two at once."""
        backing = self._backing(rng, pool)
        if rng.random() < self._settings.layered_share:
            share = rng.uniform(0.2, 0.8)
            backing = backing * share**0.5 + self._backing(rng, pool) * (1 - share) ** 0.5
        return backing

    def _balanced(
        self, rng: np.random.Generator, voice: Floats, backing: Floats
    ) -> tuple[Floats, Floats]:
        ratio = 10 ** (rng.uniform(*self._settings.balance_db) / 20)
        level = (1 + ratio**2) ** 0.5
        return voice * (ratio / level), backing / level

    def _with_harmony(
        self, rng: np.random.Generator, target: Floats, labels: FrameLabels
    ) -> tuple[Floats, FrameLabels, Floats]:
        track, start, count, second = self._voice(rng, self._pools.voices)
        if not track.true_stems:
            return target, labels, np.zeros_like(labels.hz)
        level = 0.5**0.5 * 10 ** (rng.uniform(*_HARMONY_DB) / 20) / track.target_level
        voice = self._cutter.render(track.target(start, count) * level, None)
        confidence = np.minimum(labels.pitch_confidence, second.pitch_confidence)
        both = FrameLabels(labels.hz, labels.separation_confidence, confidence)
        return target + voice, both, second.hz

    def _backing(self, rng: np.random.Generator, pool: Pool[PreparedTrack]) -> Floats:
        track, cutter = pool.draw(rng), self._cutter
        semitones = rng.uniform(-1, 1) * self._settings.shift_semitones
        _, start, count = cutter.place(rng, track.samples, semitones)
        audio = track.accompaniment(start, count) / track.accompaniment_level
        return cutter.render(audio, cutter.response(rng))

    def _labels(self, track: PreparedTrack, first_frame: float, speed: float) -> FrameLabels:
        base = int(first_frame)
        position = first_frame - base + np.arange(self._cutter.frames + 1) * speed
        stored = track.labels(base, int(position[-1]) + 2)
        hz = PitchCurve(np.arange(len(stored.hz), dtype=float), stored.hz).at(position) * speed
        # A frame between two stored ones is trusted as little as the less trusted.
        near = np.stack([np.floor(position), np.ceil(position)]).astype(int)
        near = near.clip(max=len(stored.hz) - 1)
        return FrameLabels(
            hz.astype(np.float32),
            stored.separation_confidence[near].min(0),
            stored.pitch_confidence[near].min(0),
        )


def _sung(track: PreparedTrack, voice: Floats, backing: Floats, labels: FrameLabels) -> Stems:
    """For a voice to which no other was added."""
    is_lead = track.is_divided and track.backing_vocals is None
    return Stems(voice, backing, labels, voice if is_lead else None)


def voiceless(labels: FrameLabels) -> FrameLabels:
    """Those of as many frames in which the target is sure to be silent."""
    sure = np.ones_like(labels.hz)
    return FrameLabels(0 * sure, sure, sure)


def pitch_targets(grid: PitchGrid, batch: Example[Tensor], blur_cents: float) -> Tensor:
    """(batch, frames, bins), marking the second voice too where there is one."""
    return grid.targets(torch.stack([batch.hz, batch.harmony_hz]), blur_cents).amax(0)


def check_tracks(tracks: Sequence[Track], rate: int, grid: PitchGrid) -> None:
    """Raise on a bad file, and warn of labels that the grid cannot hold."""
    counts = distributed.share(
        partial(check_track, rate=rate, grid=grid), tracks, "Checking data", threaded=True
    )
    if names := [track.name for track, count in zip(tracks, counts, strict=True) if count]:
        logger.warning(
            "%d labels in %d tracks, such as %s, are off the pitch grid and not trained on.",
            *(sum(counts), len(names), names[0]),
        )


def leave_unlabelled(track: Track, target: Floats, hz: Floats) -> tuple[Floats, FrameLabels]:
    """A label that the track lacks has confidence 0."""
    sure = np.ones(len(hz))
    return target, FrameLabels(
        hz, sure * track.has_stems, sure * (track.has_pitch or not track.pitched)
    )


def prepare_track(
    track: Track, path: Path, audio: AudioFormat, fill: LabelFiller = leave_unlabelled
) -> PreparedTrack:
    """Write the track's scratch file."""
    rate, hop, channels = audio
    loaded = load_track(track, rate, channels)
    times = np.arange(len(loaded.mixture) // hop + 1) * hop / rate
    hz = np.zeros(len(times)) if loaded.pitch is None else loaded.pitch.at(times)
    target, labels = loaded.target, FrameLabels(hz, np.ones(len(hz)), np.ones(len(hz)))
    if track.lacks_labels:
        target, labels = fill(track, loaded.mixture if target is None else target, hz)
    return write_prepared(
        path,
        loaded.mixture,
        target,
        labels,
        true_stems=track.has_stems or track.is_backing,
        solo=track.is_solo,
        band_hz=stored_format(track.mixture_sources)[0] / 2,
    )


def examples_of(
    data: TrainingData, pairs: Sequence[tuple[Track, PreparedTrack]], hop: int
) -> tuple[Examples, list[int]]:
    """One target's training set, and its tracks' lengths on a clock of `hop` samples a frame."""
    audio, datasets = data.audio, [data.datasets[track.name] for track, _ in pairs]
    prepared = [written for _, written in pairs]
    lengths = [track.samples * hop // audio.hop for track in prepared if track.has_target]
    pools = Pools.of(prepared, datasets, data.sampling)
    plain = [t for t, name in zip(prepared, datasets, strict=True) if name == data.dataset]
    clock = audio.rate, audio.hop, data.segment_frames
    return Examples(prepared, data.augmentation, *clock, pools, plain, pairs[0][0].pitched), lengths
