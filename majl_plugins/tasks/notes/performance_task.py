"""The notes task for a model that also hears exactly when, and how hard, each key is struck."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from majl_plugins.tasks.notes.performance_tracking import PerformanceTracker
from majl_plugins.tasks.notes.task import NotesTask

if TYPE_CHECKING:
    from majl_plugins.data.training_data import TrainingData
    from majl_plugins.tasks.notes.performance_examples import PerformanceExamples

_ALSO_USED = ("sampling", "augmentation.layered_share", "augmentation.voiceless_share")


class PerformanceTask(NotesTask):
    """The model's logits are (batch, frames, 1, 3, 88), whose third row is the velocity."""

    tracker = PerformanceTracker

    @property
    def unused_keys(self) -> Sequence[str]:  # type: ignore[override]
        """Fewer than the notes task's."""
        idle = [key for key in super().unused_keys if key not in _ALSO_USED]
        return (*idle, "sampling.backings", "sampling.leads", "sampling.solos")

    def examples(self, data: "TrainingData") -> "tuple[PerformanceExamples, Sequence[int]]":
        """Segments with their rolls. `sampling.voices` weighs the datasets."""
        from majl_plugins.data.sampling import weights_by_dataset
        from majl_plugins.tasks.notes.performance_examples import (
            PerformanceExamples,
            write_prepared_performance,
        )

        rate, shares = self.model.sample_rate, data.sampling.voices
        tracks = [t for t in data.tracks if not shares or data.datasets[t.name] in shares]
        prepared = data.prepare(
            tracks, lambda track, path: write_prepared_performance(path, self._load(track), rate)
        )
        lengths = [track.samples for track in prepared]
        names = [data.datasets[track.name] for track in tracks]
        weights = weights_by_dataset(names, lengths, shares) if shares else lengths
        clock = rate, self.model.hop, data.segment_frames
        return PerformanceExamples(prepared, weights, data.augmentation, *clock), lengths
