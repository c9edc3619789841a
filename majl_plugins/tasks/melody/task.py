"""The melody task. What only training needs is imported late, so that separating starts quickly."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.melody_info import MelodyInfo
from majl_plugins.core.track import Track
from majl_plugins.inference.options import Options
from majl_plugins.inference.streaming import stems_wanted
from majl_plugins.inference.task import (
    FILE_OPTIONS,
    NOTE_OPTIONS,
    PITCH_OPTIONS,
    Decoder,
    Task,
    Transcription,
)
from majl_plugins.tasks import POINTS_PER_DB
from majl_plugins.tasks.fitting.decoder import FittingDecoder
from majl_plugins.tasks.melody.decoder import MelodyDecoder
from majl_plugins.tasks.melody.files import melody_file_names, write_melody
from majl_plugins.tasks.melody.pitch_tracking import allowed_bins

if TYPE_CHECKING:
    from majl_plugins.data.training_data import TrainingData
    from majl_plugins.tasks.melody.examples import Examples

_MEDIANS = ("bss_sdr", "bss_isr", "bss_sir", "bss_sar")


class MelodyTask(Task):
    """A model may give the stems, the pitch, or both."""

    model: MelodyInfo
    units = (
        dict.fromkeys(("sdr", "gnsdr"), "dB")
        | dict.fromkeys(("rpa", "rca", "roa", "oa", "vr", "vfa", "note_f1"), "%")
        | dict.fromkeys(_MEDIANS, "dB")
    )
    learned_above = MappingProxyType({"gnsdr": 1, "rpa": 30, "note_f1": 20})
    unused_keys = ("instruments",)

    def __init__(self, model: MelodyInfo) -> None:
        super().__init__(model)
        self.reads_options = (
            FILE_OPTIONS + PITCH_OPTIONS + NOTE_OPTIONS if model.gives_pitch else ()
        )

    def check_data(self, data: "TrainingData", tracks: Sequence[Track]) -> None:
        """Read every file once."""
        from majl_plugins.tasks.melody.preparation import check_tracks

        check_tracks(tracks, self.model.sample_rate, self.model.grid)
        if not data.fills_labels and not any(t.has_stems or t.has_pitch for t in data.tracks):
            raise MajlError(f"The dataset '{data.dataset}' has no stems or pitch labels.")

    def examples(self, data: "TrainingData") -> "tuple[Examples, Sequence[int]]":
        """A label that a track lacks has confidence 0."""
        from majl_plugins.tasks.melody.preparation import melody_examples

        return melody_examples(data, self.model.hop)

    def can_score(self, track: Track) -> bool:
        """By its stem, its pitch or its notes."""
        from majl_plugins.tasks.melody.scoring import has_labels_for

        return has_labels_for(self.model, track)

    def score(self, track: Track, final: bool) -> dict[str, float]:
        """BSS Eval is the slow one."""
        from majl_plugins.tasks.melody.scoring import score_melody

        return score_melody(self.model, track, bss_eval=final)

    def summarise(self, clips: Sequence[Mapping[str, Any]]) -> dict[str, float]:
        """Means over clips; GNSDR is weighted by length, and BSS Eval takes museval's median."""
        summary = super().summarise(clips)
        if "nsdr" in summary:
            gains, seconds = np.array([(c["nsdr"], c["seconds"]) for c in clips if "nsdr" in c]).T
            summary["gnsdr"] = float(np.average(gains, weights=seconds))
        for name in summary.keys() & _MEDIANS:
            summary[name] = float(np.median([clip[name] for clip in clips if name in clip]))
        return {name: summary[name] for name in self.units if name in summary}

    def merit(self, summary: Mapping[str, float]) -> float:
        """SDR and overall accuracy."""
        return summary.get("sdr", 0) + summary.get("oa", 0) / POINTS_PER_DB

    def check_options(self, options: Options) -> None:
        """The pitch range has to meet the grid."""
        if self.model.gives_pitch:
            allowed_bins(self.model.grid, options)
        if self.model.oracle == "pitch":
            raise MajlError(
                "This model is an oracle that needs true pitch labels: use majl evaluate."
            )
        super().check_options(options)

    def decoder(self, options: Options) -> Decoder:
        """For the curve and its notes."""
        model = self.model
        if not model.gives_pitch:
            return Decoder()
        inner, rate = MelodyDecoder(model, options), model.audio_format.rate
        return FittingDecoder(inner, rate, options, melody=True, separates_voice=bool(model.stems))

    def output_names(self, options: Options) -> list[str]:
        """None without a pitch."""
        return melody_file_names(options) if self.model.gives_pitch else []

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        """The curve and the notes."""
        if self.model.gives_pitch:
            write_melody(found, folder, song, stems_wanted(self.model, options), options)
