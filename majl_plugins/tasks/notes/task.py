"""The notes tasks. What only training needs is imported late, so that they run without PyTorch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import TranscriberInfo
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.core.track import Track
from majl_plugins.inference.chunks import Piece
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import NOTE_OPTIONS, Decoder, Task, Transcription
from majl_plugins.outputs.key_notes import NoteTracker, PerformanceTracker, Tracker
from majl_plugins.outputs.note_files import note_file_names, write_note_files
from majl_plugins.outputs.rhythm.fitting import FittingDecoder
from majl_plugins.tasks import POINTS_PER_DB

if TYPE_CHECKING:
    from torch import Tensor
    from torch.utils.data import Dataset

    from majl_plugins.data.loading import LoadedScore
    from majl_plugins.data.sampling import TrainingData
    from majl_plugins.tasks.notes.examples import PreparedScore

_EFFECTS = ("gain_db", "shift_semitones", "eq_share", "eq_db", "reverb_share")
_ALSO_USED = ("sampling", "augmentation.layered_share", "augmentation.voiceless_share")


class NotesTask(Task):
    """Learns from scores, and writes `notes.mid` with a track for each part."""

    model: TranscriberInfo
    tracker: type[Tracker] = NoteTracker
    # What a part is called if the model names none.
    source = ""
    units = dict.fromkeys(("frame_f1", "onset_f1", "offset_f1", "vfa"), "%")
    validates_on_extras = True
    learned_above = MappingProxyType({"frame_f1": 20, "si_sdr_gain": 1})

    def __init__(self, model: TranscriberInfo) -> None:
        super().__init__(model)
        read = ("fmin", "fmax", "report", "score", *NOTE_OPTIONS)
        self.reads_options = read if model.gives_notes else ()

    @property
    def unused_keys(self) -> Sequence[str]:  # type: ignore[override]
        """Those for voices."""
        from majl_plugins.data.augmentation import Augmentation

        idle = [key.name for key in fields(Augmentation) if key.name not in _EFFECTS]
        general = "sampling", "labelled_singers", "labelled_minutes", "corrupted_share"
        return (*general, *(f"augmentation.{name}" for name in idle))

    def check_data(self, data: TrainingData, tracks: Sequence[Track]) -> None:
        """Read every score against its audio, and see that each instrument has notes to learn."""
        from majl_plugins.training import distributed

        distributed.share(lambda t: self._load(t) and None, tracks, "Checking data", threaded=True)
        played = {part.instrument for track in data.tracks for part in track.parts}
        if unplayed := [name for name in self.model.instruments if name not in played]:
            raise MajlError(
                f"Unknown instrument '{unplayed[0]}': the training scores of '{data.dataset}' "
                f"have {', '.join(sorted(played))}."
            )
        bare = [track.name for track in data.tracks if not all(part.audio for part in track.parts)]
        if data.reads_stems and bare:
            raise MajlError(f"{bare[0]}: this objective needs a stem for each instrument.")

    def examples(self, data: TrainingData) -> tuple[Dataset[Any], Sequence[int]]:
        """Segments with their piano rolls."""
        from majl_plugins.tasks.notes.examples import NoteExamples

        files, parts = data.written(self._prepare), len(self.model.instruments) or 1
        return NoteExamples(files, parts, data.cutter()), [file.samples for file in files]

    def can_score(self, track: Track) -> bool:
        """By its notes."""
        return bool(track.parts)

    def score(self, track: Track, final: bool) -> dict[str, float]:
        """The track's length, and its `measures`."""
        return next(self.score_each([track], final))

    def score_each(self, tracks: Sequence[Track], final: bool) -> Iterator[dict[str, float]]:
        """Reading and measuring overlap the network."""
        from majl_plugins.evaluation.scoring import overlapped
        from majl_plugins.nn.placement import run_model

        def listen(truth: LoadedScore) -> Callable[[], dict[str, float]]:
            heard = run_model(self.model, truth.mixture)
            length = {"seconds": len(truth.mixture) / self.model.sample_rate}
            return lambda: length | self.measures(truth, heard)

        return overlapped(self.model, tracks, self._load, listen)

    def measures(self, truth: LoadedScore, estimate: Piece[Tensor]) -> dict[str, float]:
        """With several instruments, each score is the mean over those that play."""
        from majl_plugins.evaluation.metrics import note_scores

        if not self.model.gives_notes:
            return {}
        tracker = self.tracker(self.model)
        tracker.add(estimate.activations.nan_to_num().numpy())
        times = np.arange(len(estimate.activations)) * self.model.hop / self.model.sample_rate
        pairs = zip(truth.notes, tracker.finish(), strict=True)
        return self.summarise([note_scores(true, found, times) for true, found in pairs if true])

    def merit(self, summary: Mapping[str, float]) -> float:
        """The F1 of frames and of onsets."""
        return (summary.get("frame_f1", 0) + summary.get("onset_f1", 0)) / POINTS_PER_DB

    def decoder(self, options: Options) -> Decoder:
        """For each part's notes."""
        if not self.model.gives_notes:
            return Decoder()
        return _NoteDecoder(self.model, self.tracker(self.model), options)

    def output_names(self, options: Options) -> list[str]:
        """None, if the model only separates."""
        return note_file_names(options) if self.model.gives_notes else []

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        """The notes, and the report."""
        if self.model.gives_notes:
            write_note_files(found, folder, song, options, self.source, self.model)

    def _load(self, track: Track) -> LoadedScore:
        from majl_plugins.data.loading import load_score

        return load_score(track, self.model.sample_rate, self.model.instruments)

    def _prepare(self, track: Track, path: Path) -> PreparedScore:
        from majl_plugins.tasks.notes.examples import write_prepared_score

        return write_prepared_score(path, self._load(track), self.model.sample_rate)


class _NoteDecoder(FittingDecoder):
    def __init__(self, model: TranscriberInfo, tracker: Tracker, options: Options) -> None:
        super().__init__(model.audio_format.rate, options)
        self._tracker, self._names = tracker, model.instruments or ("",)
        self._lowest, self._highest = options.pitch_range

    def add(self, target: Floats, activations: Floats) -> None:
        self._tracker.add(activations)

    def unfitted(self, tuning: float, has_band: bool) -> Transcription:
        parts = zip(self._names, self._tracker.finish(), strict=True)
        return Transcription({name: list(filter(self._in_range, notes)) for name, notes in parts})

    def _in_range(self, note: Note) -> bool:
        return bool(self._lowest <= midi_to_hz(np.array(note.pitch)) <= self._highest)


class PerformanceTask(NotesTask):
    """The model's logits are (batch, frames, 1, 3, 88), whose third row is the velocity."""

    tracker = PerformanceTracker
    source = "piano"

    @property
    def unused_keys(self) -> Sequence[str]:  # type: ignore[override]
        """Fewer than the notes task's."""
        idle = [key for key in super().unused_keys if key not in _ALSO_USED]
        return (*idle, "sampling.backings", "sampling.leads", "sampling.solos")

    def examples(self, data: TrainingData) -> tuple[Dataset[Any], Sequence[int]]:
        """Segments with their rolls. `sampling.voices` weighs the datasets."""
        from majl_plugins.tasks.notes.examples import PerformanceExamples

        shares = data.sampling.voices or None
        tracks = [t for t in data.tracks if not shares or data.datasets[t.name] in shares]
        files = replace(data, tracks=tracks).written(self._prepare)
        return PerformanceExamples(files, data.cutter(), shares), [file.samples for file in files]
