"""Training the vocals as two targets that add up to them: the lead and the backing vocals."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, cast

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.targets import BACKING, LEAD, Target, family_of
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.data.loading import load_track, with_length
from majl_plugins.data.prepared import PreparedTrack, write_prepared
from majl_plugins.data.sampling import Array, TrainingData
from majl_plugins.evaluation.metrics import separation_scores
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import separate
from majl_plugins.models.building import add_lead_branch
from majl_plugins.models.lead_branch import LeadBranch
from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.systems.majl.dwhs_plus import relative_error
from majl_plugins.systems.majl.frame_losses import frame_means
from majl_plugins.systems.majl.objective import JointObjective
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.systems.majl.two_stage import TwoStages
from majl_plugins.tasks.melody.examples import (
    Example,
    Examples,
    LabelFiller,
    examples_of,
    prepare_track,
)
from majl_plugins.training.curriculum import TrainingSet


class DividedExample(NamedTuple, Generic[Array]):
    """The `lead` is shaped as the example's target, and counts only where it `is_known`."""

    example: Example[Array]
    lead: Array
    is_known: Array


class DividedExamples(Dataset[DividedExample[Floats]]):
    """The usual examples, each with its lead."""

    def __init__(self, examples: Examples) -> None:
        self._examples = examples

    def __getitem__(self, key: tuple[int, ...]) -> DividedExample[Floats]:
        example, lead = self._examples.with_lead(key)
        is_known = np.array([lead is not None], np.float32)
        return DividedExample(example, example.target if lead is None else lead, is_known)


def backing_vocals_of(track: Track) -> tuple[AudioSource, ...]:
    """The audio of the stems whose names say that they are backing vocals."""
    return tuple(a for stem in track.stems if family_of(stem.name) == BACKING for a in stem.audio)


def _backing_like(mixture: Floats, track: Track, rate: int) -> Floats:
    backing = Track(track.name, target=backing_vocals_of(track))
    return with_length(load_track(backing, rate, mixture.shape[1]).mixture, len(mixture))


def names_its_voices(track: Track) -> bool:
    """Whether its stems say which voice is the lead."""
    has_lead = any(Target(LEAD).matches(stem.name) for stem in track.stems)
    return track.has_stems and (has_lead or bool(backing_vocals_of(track)))


def prepare_divided(
    track: Track, path: Path, audio: AudioFormat, fill: LabelFiller, lone: Collection[str]
) -> PreparedTrack:
    """With a second scratch file for any backing vocals. The `lone` tracks have one voice."""
    whole = prepare_track(track, path, audio, fill)
    if not backing_vocals_of(track):
        is_divided = names_its_voices(track) or (track.has_stems and track.name in lone)
        return replace(whole, is_divided=is_divided)
    mixture = load_track(track, audio.rate, audio.channels).mixture
    backing = _backing_like(mixture, track, audio.rate)
    labels, beside = whole.labels(0, whole.frames), path.with_stem(f"{path.stem}-backing")
    written = write_prepared(beside, mixture, backing, labels, true_stems=True, solo=True)
    return replace(whole, is_divided=True, backing_vocals=written)


class DividedStages(TwoStages):
    """MAJL's stages, on examples whose lead is known where the tracks allow."""

    def check(self, model: Model) -> None:
        """Some training track has to say which voice is the lead."""
        solos, datasets = self.settings.objective_args.get("solos", ()), self.corpus.datasets
        refuse_unknown("dataset in solos:", solos, sorted(set(datasets.values())))
        if not (solos or any(map(names_its_voices, self.corpus.train))):
            raise MajlError(
                f"No training track has a stem named {LEAD} or {BACKING}. Add some, or name the "
                "datasets with one voice in objective_args: {solos: [...]}."
            )
        super().check(model)

    def examples(self, data: TrainingData, model: Model, fill: LabelFiller) -> TrainingSet:
        """Each is a `DividedExample`."""
        solos = self.settings.objective_args.get("solos", ())
        lone = {name for name, dataset in data.datasets.items() if dataset in solos}
        write = partial(prepare_divided, audio=data.audio, fill=fill, lone=lone)
        examples, lengths = examples_of(data, data.written(write), model.hop)
        return DividedExamples(examples), lengths


class LeadAndBacking(JointObjective):
    """MAJL's loss for the vocals and the pitch, plus the error of the lead and the backing.

    `solos` names the datasets whose tracks have one voice. `weight` is that error's.
    """

    curriculum = DividedStages

    def __init__(
        self,
        model: Model,
        recipe_settings: MajlSettings,
        solos: Sequence[str] = (),
        weight: float = 1.5,
    ) -> None:
        if isinstance(solos, str):
            raise ValueError("solos must be a list of datasets")
        if not isinstance(model, JointModel):
            raise ValueError("it trains one separator and one estimator")
        super().__init__(model, recipe_settings)
        (model.lead_branch or add_lead_branch(model, {})).requires_grad_(True)
        self._weight = float(weight)

    def parts(self) -> list[nn.Module]:
        """The branch too."""
        return [*super().parts(), cast(LeadBranch, self.model.lead_branch)]

    def forward(self, batch: Any, progress: float) -> tuple[Tensor, Statistics]:
        """The batch is a `DividedExample`."""
        example, true_lead, is_known = batch
        vocals, voices = cast(LeadBranch, self.model.lead_branch).with_vocals(example.mixture)
        total, statistics = self.losses(example, vocals, progress)
        lead_error = voices[:, 0] - true_lead
        backing_error = vocals - example.target - lead_error
        # With an RMS of its own, a silent backing stem would outweigh the ones that are sung.
        squares = lead_error.square() + backing_error.square()
        squares = frame_means(squares, self.model.audio_format.hop) * is_known
        loss = relative_error(squares, is_known.expand_as(squares))
        return total + self._weight * loss.mean(), statistics | {"voices_loss": loss}

    def validation_loss(self, track: Track) -> float | None:
        """The mean SDR of the lead and of the backing, negated, for a track that has both."""
        sources, (rate, _, channels) = backing_vocals_of(track), self.model.audio_format
        if not sources or set(sources) == set(track.target):
            return None
        song = load_track(track, rate, channels)
        assert song.target is not None and channels
        backing = _backing_like(song.mixture, track, rate)
        truth = {LEAD: song.target - backing, BACKING: backing}
        found = separate(song.mixture, rate, self.model, Options(stems=(LEAD, BACKING))).stems
        scores = [separation_scores(song.mixture, truth[name], found[name]) for name in truth]
        return -float(np.mean([own["sdr"] for own in scores]))

    def merit(self, scores: Mapping[str, float]) -> float:
        """A dB of the lead and the backing counts as one of the vocals."""
        return super().merit(scores) - scores.get("loss", 0)
