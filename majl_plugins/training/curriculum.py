"""Which stages a run has, and what each one learns from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from torch.utils.data import Dataset

from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.track import Track
from majl_plugins.data.sampling import TrackWriter, TrainingData
from majl_plugins.inference.task import task_of
from majl_plugins.nn.model import Model
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.corpus import Corpus
from majl_plugins.training.run_folder.folder import SCRATCH

TrainingSet = tuple[Dataset[Any], Sequence[int]]
AnyModel = TypeVar("AnyModel", bound=Model)


@dataclass(frozen=True)
class Curriculum:
    """Each stage goes on from the one before, and learns the labels that the tracks have.

    `audio`, `stage_shares` and `reads_stems` are the objective's.
    """

    settings: Settings
    run_options: dict[str, Any]
    corpus: Corpus
    audio: AudioFormat
    stage_shares: Sequence[float]
    reads_stems: bool
    _training_sets: list[TrainingSet] = field(default_factory=list, init=False)
    restarts_each_stage: ClassVar[bool] = False

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.settings.output_folder)

    @cached_property
    def stages(self) -> dict[str, float]:
        """Each stage's name, and its share of the minutes."""
        return {f"stage{n}": share for n, share in enumerate(self.stage_shares, 1)}

    @property
    def fills_labels(self) -> bool:
        """Whether it makes the labels that the tracks lack."""
        return False

    @property
    def valid(self) -> Sequence[Track]:
        """The tracks that choose the best epoch."""
        return self._as_seen(self.corpus.valid)

    @property
    def data(self) -> TrainingData:
        """What the task makes its examples from."""
        settings = self.settings
        return TrainingData(
            tracks=self._as_seen(self.corpus.train),
            audio=self.audio,
            segment_frames=settings.segment_frames,
            dataset=settings.dataset,
            datasets=self.corpus.datasets,
            prepare=self._write_scratch_files,
            augmentation=settings.augmentation,
            sampling=settings.sampling,
            reads_stems=self.reads_stems,
            fills_labels=self.fills_labels,
        )

    def announce(self) -> None:
        """Say what is unusual about the stages."""

    def check(self, model: Model) -> None:
        """Raise on anything that would stop a new run of such a model later."""
        corpus = self.corpus
        whole = self._as_seen([corpus.withheld.get(track.name, track) for track in corpus.train])
        tracks = [*whole, *self.valid, *chain(corpus.test, *corpus.other_tests.values())]
        task_of(model).check_data(self.data, tracks)

    def before(self, stage: str, model: Model) -> None:
        """Make whatever a stage needs, in order to train that model."""

    def tracks(self, stage: str) -> Sequence[Track]:
        """Those that a stage learns from."""
        return self.corpus.train

    def with_labels(self, track: Track) -> Track:
        """A training track with the pitch that it is trained on."""
        return track

    def training_set(self, stage: str, model: Model) -> TrainingSet:
        """The examples, and their tracks' lengths in samples. All stages share them."""
        if not self._training_sets:
            self._training_sets.append(task_of(model).examples(self.data))
        return self._training_sets[0]

    def unused_keys(self) -> dict[str, str]:
        """The keys that do nothing in this run, with the reasons."""
        return {} if self.valid else {"early_stopping_patience": "there are no validation tracks"}

    def starts_trained(self, stage: str) -> bool:
        """Whether the stage fine-tunes weights that the recipe names."""
        is_named = self.settings.model_from or self.settings.trained_halves
        return bool(is_named) and (stage == "stage1" or self.restarts_each_stage)

    def is_whole(self, stage: str) -> bool:
        """Whether its model is fit for use. An early stage of a chain may train only a part."""
        return self.restarts_each_stage or stage == list(self.stages)[-1]

    def placed(self, model: AnyModel) -> AnyModel:
        """The model on the run's device, set to run in its `eval_precision`."""
        model.eval_precision = self.run_options["eval_precision"]
        return model.to(self.run_options["device"])

    def _as_seen(self, tracks: Sequence[Track]) -> Sequence[Track]:
        """Unless the objective reads them, instruments' stems reach only the test."""
        if self.reads_stems:
            return tracks
        return [replace(t, parts=tuple(replace(p, audio=()) for p in t.parts)) for t in tracks]

    def _write_scratch_files(self, tracks: Sequence[Track], write: TrackWriter) -> list[Any]:
        (self.folder / SCRATCH).mkdir(parents=True, exist_ok=True)
        pairs = [(track, self.folder / SCRATCH / f"{n}.bin") for n, track in enumerate(tracks)]
        return distributed.share(lambda pair: write(*pair), pairs, "Preparing audio", threaded=True)
