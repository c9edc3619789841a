"""From a run's tracks to examples that are cut on demand, each a pure function of its key."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from majl_plugins.audio.reader import stored_format
from majl_plugins.core.arrays import Floats
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.track import Track
from majl_plugins.data.augmentation import happens
from majl_plugins.data.loading import check_track, load_track
from majl_plugins.data.mixing import Mixer
from majl_plugins.data.prepared import FrameLabels, Place, PreparedTrack, write_prepared
from majl_plugins.data.production import Producer
from majl_plugins.data.sampling import Array, Cutter, Sampling, TrainingData
from majl_plugins.training import distributed

logger = logging.getLogger(__name__)

_HARMONY_DB = (-6, 0)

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

    Those of `plain_share` come from the dataset `main`.
    """

    def __init__(
        self,
        tracks: Sequence[PreparedTrack],
        cutter: Cutter,
        sampling: Sampling | None = None,
        main: str | None = None,
    ) -> None:
        self._cutter, self._settings = cutter, cutter.settings
        self._dry = self._plain = self._usual = Mixer(cutter, tracks, sampling or Sampling())
        if any(track.dataset == main and track.has_target for track in tracks):
            self._plain = Mixer(cutter, [t for t in tracks if t.dataset == main], Sampling())
        if cutter.settings.imitates_records or any(track.is_divided for track in tracks):
            self._usual = Producer(cutter, tracks, sampling or Sampling())

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        return self.with_lead(key)[0]

    def with_lead(self, key: tuple[int, ...]) -> tuple[Example[Floats], Floats | None]:
        """The example, and the lead in its target if that is known."""
        rng, solos = np.random.default_rng(key), self._dry.pools.solos
        is_solo = solos and happens(rng, self._settings.solo_share)
        mixer = self._dry if is_solo else self._mixer(rng)
        track = (solos if is_solo else mixer.pools.voices).draw(rng)
        place = mixer.place(rng, track)
        if is_solo:
            voices, labels = mixer.target(rng, track, place)
            stems = [*voices, 0 * voices[0]]
        elif mixer.remixes(rng, track):
            stems, labels = self._remix(rng, mixer, track, place)
        else:
            stems, labels = self._own_mix(rng, mixer, track, place), track.labels_at(place)
        *voices, backing = mixer.master(rng, stems)
        cut = partial(self._cut, self._cutter.gain(rng))
        target, labels, harmony_hz = self._with_harmony(rng, sum(voices[1:], voices[0]), labels)
        has_lead = track.is_divided and (len(voices) > 1 or not track.backing_vocals)
        example = Example(cut(target + backing), cut(target), *labels, harmony_hz)
        return example, cut(voices[0]) if has_lead else None

    def _mixer(self, rng: Generator) -> Mixer:
        return self._plain if happens(rng, self._settings.plain_share) else self._usual

    def _remix(
        self, rng: Generator, mixer: Mixer, track: PreparedTrack, place: Place
    ) -> tuple[list[Floats], FrameLabels]:
        """The voices and, last, another track's accompaniment. Either may be silent."""
        settings, kind = self._settings, rng.random()
        if kind < settings.voiceless_share:
            backing = mixer.backing(rng, alone=True)
            return [0 * backing[:1], backing], track.labels_at(place).voiceless()
        voices, labels = mixer.target(rng, track, place)
        if kind < settings.voiceless_share + settings.solo_share:
            return [*voices, 0 * voices[0]], labels
        return self._balanced(rng, voices, mixer.backing(rng, alone=False)), labels

    def _own_mix(
        self, rng: Generator, mixer: Mixer, track: PreparedTrack, place: Place
    ) -> list[Floats]:
        """The track's voices and, last, its own accompaniment."""
        takes, backing = mixer.takes(track, place), track.accompaniment(place)
        if not happens(rng, self._settings.rebalance_share):
            return [mixer.source(rng, x, track.band_hz, varied=False) for x in (*takes, backing)]
        voices = [mixer.source(rng, take / track.target_level, track.band_hz) for take in takes]
        backing = mixer.source(rng, backing / track.accompaniment_level, track.band_hz)
        return self._balanced(rng, voices, backing)

    def _balance(self, rng: Generator) -> float:
        return float(10 ** (rng.uniform(*self._settings.balance_db) / 20))

    def _balanced(self, rng: Generator, voices: list[Floats], backing: Floats) -> list[Floats]:
        ratio = self._balance(rng)
        level = (1 + ratio**2) ** 0.5
        return [*(voice * (ratio / level) for voice in voices), backing / level]

    def _with_harmony(
        self, rng: Generator, target: Floats, labels: FrameLabels
    ) -> tuple[Floats, FrameLabels, Floats]:
        """In `harmony_share` with a second singer. That one's pitch comes last."""
        mixer = self._dry
        track = happens(rng, self._settings.harmony_share) and mixer.pools.voices.draw(rng)
        if not (track and track.true_stems):
            return target, labels, np.zeros_like(labels.hz)
        place = mixer.place(rng, track)
        level = 0.5**0.5 * 10 ** (rng.uniform(*_HARMONY_DB) / 20) / track.target_level
        voice = mixer.source(rng, track.target(place) * level, track.band_hz, varied=False)
        second = track.labels_at(place)
        sure = np.minimum(labels.pitch_confidence, second.pitch_confidence)
        return target + voice, labels._replace(pitch_confidence=sure), second.hz

    def _cut(self, gain: np.float32, audio: Floats) -> Floats:
        """From a mixer's signal to the model's: without margins, and with all its channels."""
        audio, channels = self._cutter.trim(audio) * gain, self._dry.tracks[0].channels
        return audio.repeat(channels // len(audio), 0) if channels else audio[0]


def pitch_targets(grid: PitchGrid, batch: Example[Tensor], blur_cents: float) -> Tensor:
    """(batch, frames, bins), marking the second voice too where there is one."""
    return grid.targets(torch.stack([batch.hz, batch.harmony_hz]), blur_cents).amax(0)


def check_tracks(data: TrainingData, tracks: Sequence[Track], rate: int, grid: PitchGrid) -> None:
    """Raise on a bad file, and warn of labels that the grid cannot hold."""
    decoded_soon = {track.name: track for track in data.prepared_next}

    def check(track: Track) -> int:
        return check_track(track, rate, grid, labels_only=decoded_soon.get(track.name) == track)

    counts = distributed.share(check, tracks, "Checking data", threaded=True)
    if names := [track.name for track, count in zip(tracks, counts, strict=True) if count]:
        logger.warning(
            "%d labels in %d tracks, such as %s, are off the pitch grid and not trained on.",
            *(sum(counts), len(names), names[0]),
        )


def leave_unlabelled(track: Track, target: Floats, hz: Floats) -> tuple[Floats, FrameLabels]:
    """A label that the track lacks has confidence 0."""
    sure, has_pitch = np.ones(len(hz)), track.has_pitch or not track.pitched
    return target, FrameLabels(hz, sure * track.has_stems, sure * has_pitch)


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
    facts = {"band_hz": stored_format(track.mixture_sources)[0] / 2, "pitched": track.pitched}
    is_true, solo = track.has_stems or track.is_backing, track.is_solo
    return write_prepared(
        path, loaded.mixture, target, labels, true_stems=is_true, solo=solo, **facts
    )


def examples_of(
    data: TrainingData, files: Sequence[PreparedTrack], hop: int
) -> tuple[Examples, list[int]]:
    """One target's training set, and its tracks' lengths on a clock of `hop` samples a frame."""
    lengths = [file.samples * hop // data.audio.hop for file in files if file.has_target]
    return Examples(files, data.cutter(), data.sampling, data.dataset), lengths
