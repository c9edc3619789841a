"""Training a model's note network on what its separator and estimator hear."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Dataset

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import BANDS, DISTANCES, without_octaves
from majl_plugins.core.track import Track
from majl_plugins.data.sampling import Array
from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.systems.sung_notes.takes import Take, generated_take, listen_to
from majl_plugins.training import distributed
from majl_plugins.training.contracts import Objective
from majl_plugins.training.curriculum import Curriculum, TrainingSet

# The shares of rough, exact and generated notes among the examples.
_SHARES = (0.48, 0.37, 0.15)
_TEMPO_OCTAVES, _FORMANT_OCTAVES, _EQ_DB = 0.45, 0.22, 4
_ONSET_BLUR_FRAMES, _ROUGH_ONSET_BLUR_FRAMES = 0.9, 1.5
_PITCH_BLUR_SEMITONES = 0.15
# A karaoke note often ends while its vowel still sounds.
_ROUGH_RELEASE_FRAMES = 8

_ONSET_WEIGHT, _PITCH_WEIGHT = 3.0, 0.5
_GENERATED_PER_TRACK = 4


class SungExample(NamedTuple, Generic[Array]):
    """The note network's inputs, and its targets. `distance` is all 0 outside notes."""

    bands_db: Array
    pitch: Array
    confidence: Array
    onset: Array
    sounding: Array
    sounding_known: Array
    distance: Array


class SungExamples(Dataset[SungExample[Floats]]):
    """Stretches of `frames` frames, `step` seconds apart, at a random tempo and timbre."""

    def __init__(
        self, real: Sequence[Take], generated: Sequence[Take], frames: int, step: float
    ) -> None:
        self._pools = [t for t in real if t.rough], [t for t in real if not t.rough], generated
        shares = np.array(_SHARES) * [bool(pool) for pool in self._pools]
        self._shares, self._frames, self._step = shares / shares.sum(), frames, step

    def __getitem__(self, key: tuple[int, ...]) -> SungExample[Floats]:
        rng = np.random.default_rng(key)
        pool = self._pools[rng.choice(len(self._pools), p=self._shares)]
        voice, notes, rough = pool[int(rng.integers(len(pool)))]
        speed, last = 2 ** (rng.uniform(-1, 1) * _TEMPO_OCTAVES), len(voice.pitch) - 1
        span = self._frames * speed
        start = rng.choice(notes[:, 0]) / self._step - rng.uniform(0, span)
        start = max(min(start, last - span), 0)
        places = np.minimum(start + np.arange(self._frames) * speed, last)
        nearest = places.round().astype(int)
        bands_db = _recoloured(rng, _between(voice.bands_db[:], places))
        pitch, confidence = voice.pitch[nearest], voice.confidence[nearest] ** rng.uniform(0.7, 1.4)
        spans = (notes[:, :2] / self._step - start) / speed
        near = (spans[:, 1] > -_ROUGH_RELEASE_FRAMES) & (spans[:, 0] < self._frames + 5)
        arrays = bands_db, pitch, confidence, *targets(spans[near], notes[near, 2], pitch, rough)
        return SungExample(*(array.astype(np.float32) for array in arrays))


def targets(spans: Floats, keys: Floats, pitch: Floats, rough: bool) -> tuple[Floats, ...]:
    """The last four of `SungExample`, for notes whose `spans` are in frames of `pitch`."""
    since, past = (np.arange(len(pitch))[:, None] - edge for edge in spans.T)
    blur = _ROUGH_ONSET_BLUR_FRAMES if rough else _ONSET_BLUR_FRAMES
    onset = np.exp(-0.5 * (since / blur) ** 2).max(1, initial=0)
    inside = (since >= 0) & (past < 0)
    sounding = inside.any(1)
    known = sounding | ~(rough & (past >= 0) & (past < _ROUGH_RELEASE_FRAMES)).any(1)
    away = without_octaves((inside * keys).max(1, initial=0) - pitch)
    distance = np.exp(-0.5 * ((away[:, None] - DISTANCES) / _PITCH_BLUR_SEMITONES) ** 2) + 1e-9
    is_in_reach = sounding & (np.abs(away) < DISTANCES[-1])
    return onset, sounding, known, distance * (is_in_reach / distance.sum(1))[:, None]


def _between(rows: Floats, places: Floats) -> Floats:
    below, share = places.astype(int), (places % 1)[:, None]
    return rows[below] * (1 - share) + rows[np.minimum(below + 1, len(rows) - 1)] * share


def _recoloured(rng: np.random.Generator, bands_db: Floats) -> Floats:
    """As another singer would sound, through another microphone."""
    bands = np.arange(BANDS)
    moved = np.minimum(bands * 2 ** (rng.uniform(-1, 1) * _FORMANT_OCTAVES), BANDS - 1)
    eq = np.interp(bands, np.linspace(0, BANDS, 6), rng.normal(0, _EQ_DB, 6))
    return _between(bands_db.T, moved).T + eq


class ListeningFirst(Curriculum):
    """Runs the two frozen halves over each track once, and trains on what they gave."""

    @property
    def fills_labels(self) -> bool:
        """The halves give the stem and the pitch."""
        return True

    @property
    def valid(self) -> Sequence[Track]:
        """Those of every dataset with notes."""
        return [track for track in (*self.corpus.valid, *self.corpus.other_valid) if track.parts]

    def training_set(self, stage: str, model: Model) -> TrainingSet:
        """A solo take is heard both alone and over the run's backing tracks."""
        assert isinstance(model, JointModel)
        settings, tracks = self.settings, self.corpus.train
        sung = [track for track in tracks if len(track.parts) == 1]
        if not sung:
            raise MajlError(f"The dataset '{settings.dataset}' has no notes of a single voice.")
        model.eval().to(self.run_options["device"])
        backings = [track for track in tracks if track.is_backing]
        solos = settings.objective_args.get("solos", ())

        def listen(track: Track) -> list[Take]:
            is_solo = self.corpus.datasets[track.name] in solos
            return listen_to(model, track, backings if is_solo else (), settings.seed)

        real = [take for takes in distributed.share(listen, sung, "Listening") for take in takes]
        generate = partial(generated_take, model, settings.seed)
        generated = distributed.share(generate, range(_GENERATED_PER_TRACK * len(sung)))
        step = model.hop / model.sample_rate
        examples = SungExamples(real, generated, settings.segment_frames, step)
        return examples, [len(take.voice.pitch) * model.hop for take in real]

    def starts_trained(self, stage: str) -> bool:
        """The halves' trained weights say nothing of the note network's."""
        return False

    def unused_keys(self) -> dict[str, str]:
        """The examples have an augmentation of their own."""
        keys = dict.fromkeys(("augmentation", "sampling"), "sung_notes does not use it")
        return super().unused_keys() | keys


class SungNotesLoss(Objective):
    """Cross-entropies of the onsets, of the frames that sound, and of each frame's note.

    `solos` names the datasets whose voices are unaccompanied, and so can be remixed.
    """

    model: JointModel
    takes_channels = True
    curriculum = ListeningFirst

    def __init__(self, model: Model, solos: Sequence[str] = ()) -> None:
        if isinstance(solos, str):
            raise ValueError("solos must be a list of datasets")
        if not isinstance(model, JointModel) or model.note_network is None:
            raise ValueError("it trains a cascade's note network; set note_network: {}")
        super().__init__(model.requires_grad_(False))
        model.note_network.requires_grad_(True)

    def merit(self, scores: Mapping[str, float]) -> float:
        """The notes' F1, which is all that this objective can change."""
        return scores.get("note_f1", 0)

    def forward(self, batch: SungExample[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """Frames whose label is not known add nothing."""
        assert self.model.note_network is not None
        logits = self.model.note_network(batch.bands_db, batch.pitch, batch.confidence)
        onset = functional.binary_cross_entropy_with_logits(logits.onset, batch.onset)
        sounding = functional.binary_cross_entropy_with_logits(
            logits.sounding, batch.sounding, batch.sounding_known
        )
        pitch = -torch.linalg.vecdot(logits.distance.log_softmax(-1), batch.distance).mean()
        total = _ONSET_WEIGHT * onset + sounding + _PITCH_WEIGHT * pitch
        return total, {"onset_loss": onset, "sounding_loss": sounding, "pitch_loss": pitch}
