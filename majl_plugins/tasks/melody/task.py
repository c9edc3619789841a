"""The melody task. What only training needs is imported late, so that separating starts quickly."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from majl_plugins.core.arrays import Floats, folded
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import BANDS, MelodyInfo, ModelInfo
from majl_plugins.core.pitch_curve import hz_to_midi, semitones_from_440
from majl_plugins.core.targets import VOCALS, is_voice
from majl_plugins.core.track import Track
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import stems_wanted
from majl_plugins.inference.task import (
    FILE_OPTIONS,
    NOTE_OPTIONS,
    PITCH_OPTIONS,
    Decoder,
    Task,
    Transcription,
)
from majl_plugins.labels.pitch_table import format_multi_pitch_table, format_pitch_table
from majl_plugins.outputs.curves import MOST_VOICES, PitchTracker, allowed_bins, strongest_pitches
from majl_plugins.outputs.learned_notes import Voice, hear_notes, read_notes
from majl_plugins.outputs.note_files import note_file_names, write_note_files
from majl_plugins.outputs.report.page import write_report
from majl_plugins.outputs.rhythm.fitting import FittingDecoder, SongAwareDecoder
from majl_plugins.outputs.ruled_notes import LoudnessMeter, decode_notes
from majl_plugins.tasks import POINTS_PER_DB
from majl_plugins.tasks.melody.stems import choose_stems

if TYPE_CHECKING:
    from torch.utils.data import Dataset

    from majl_plugins.data.sampling import TrainingData

_MEDIANS = ("bss_sdr", "bss_isr", "bss_sir", "bss_sar")


class MelodyDecoder(SongAwareDecoder):
    """Also measures the voice's `loudness` in dB, which tells where its syllables start."""

    def __init__(self, model: MelodyInfo, options: Options) -> None:
        self._grid, self._rules, self._options = model.grid, model.note_rules, options
        self._network, self._step = model.note_network, model.hop / model.sample_rate
        self._tracker = PitchTracker(model.grid, self._step, options)
        rate, bands = model.audio_format.rate, 0 if self._network is None else BANDS
        self._meter = LoudnessMeter(
            rate, rate * model.hop / model.sample_rate, bands, is_voice(model.target)
        )
        self._pitches: list[Floats] = [np.zeros((0, MOST_VOICES))]

    def add(self, target: Floats, activations: Floats) -> None:
        """Activations are (frames, bins)."""
        self._tracker.add(activations)
        self._meter.add(target if target.ndim == 1 else folded(target.T))
        if self._options.polyphonic:
            allowed = activations * allowed_bins(self._grid, self._options)
            self._pitches.append(
                strongest_pitches(self._grid, allowed, self._options.voicing_threshold)
            )

    def voice(self) -> Voice:
        """After the last piece: what a note network hears."""
        guess = self._tracker.best_guess()
        assert guess.confidence is not None
        loudness, bands = self._meter.finish(len(guess.times))
        return Voice(bands, hz_to_midi(guess.frequencies), guess.confidence, loudness)

    def finish(self) -> Transcription:
        """The notes are one part."""
        curve, voice = self._tracker.finish(), self.voice()
        pitches = np.concatenate(self._pitches) if self._options.polyphonic else None
        if self._network is None:
            notes = decode_notes(curve, voice.loudness_db, self._rules)
        else:
            heard, voiced = hear_notes(self._network, voice), curve.frequencies > 0
            shift = semitones_from_440(self.tuning)
            notes = read_notes(heard, voice, voiced, self._step, shift, self.has_band)
        return Transcription({"": notes}, curve, pitches, {"loudness": voice.loudness_db})


def melody_file_names(options: Options, several: Sequence[str] = ()) -> list[str]:
    """What `write_melody` makes, for one source or for `several` that have a pitch."""
    tables = [f"{name}.f0.csv" for name in several] or ["f0.csv"]
    wanted = {
        **dict.fromkeys(tables, not options.notes_only),
        "multi_f0.csv": options.polyphonic,
        **dict.fromkeys(note_file_names(options), True),
        "plot.png": options.plot,
        "report.html": options.report,
    }
    return [name for name, is_wanted in wanted.items() if is_wanted]


def write_melody(
    found: Transcription,
    folder: Path,
    song: Path,
    stems: tuple[str, ...],
    options: Options,
    source: str = VOCALS,
) -> None:
    """The report plays the `stems` that are in the folder."""
    stepped = found.at_step(options.step_ms)
    assert stepped.curve is not None
    tables = {f"{name}.f0.csv": own for name, own in stepped.curves.items()}
    for name, curve in () if options.notes_only else (tables or {"f0.csv": stepped.curve}).items():
        (folder / name).write_bytes(format_pitch_table(curve).encode())
    if stepped.pitches is not None:
        table = format_multi_pitch_table(stepped.curve.times, stepped.pitches)
        (folder / "multi_f0.csv").write_bytes(table.encode())
    write_note_files(found, folder, song, options, source)
    if options.plot:
        from majl_plugins.outputs.plot import draw_melody

        (folder / "plot.png").write_bytes(draw_melody(song, found))
    if options.report:
        write_report(found, folder, song, stems, options.format)


class MelodyTask(Task):
    """A model may give the stems, the pitch, or both."""

    model: MelodyInfo
    units = (
        dict.fromkeys(("sdr", "gnsdr"), "dB")
        | dict.fromkeys(("rpa", "rca", "roa", "oa", "vr", "vfa", "note_f1"), "%")
        | dict.fromkeys(_MEDIANS, "dB")
        | dict.fromkeys(("model_labelled_rpa", "model_labelled_oa"), "%")
    )
    learned_above = MappingProxyType({"gnsdr": 1, "rpa": 30, "note_f1": 20})
    unused_keys = ("instruments",)
    exported_attributes = ("target",)

    def __init__(self, model: MelodyInfo) -> None:
        super().__init__(model)
        self.reads_options = (
            FILE_OPTIONS + PITCH_OPTIONS + NOTE_OPTIONS if model.gives_pitch else ()
        )

    def check_data(self, data: "TrainingData", tracks: Sequence[Track]) -> None:
        """Read every file once."""
        from majl_plugins.tasks.melody.examples import check_tracks

        check_tracks(tracks, self.model.sample_rate, self.model.grid)
        if not data.fills_labels and not any(t.has_stems or t.has_pitch for t in data.tracks):
            raise MajlError(f"The dataset '{data.dataset}' has no stems or pitch labels.")

    def examples(self, data: "TrainingData") -> "tuple[Dataset[Any], Sequence[int]]":
        """A label that a track lacks has confidence 0."""
        from majl_plugins.tasks.melody.mixtures import joint_examples

        return joint_examples(data, self.model)

    def can_score(self, track: Track) -> bool:
        """By its stem, its pitch or its notes."""
        from majl_plugins.tasks.melody.scoring import has_labels_for

        return has_labels_for(self.model, track)

    def score(self, track: Track, final: bool) -> dict[str, float]:
        """Every score that the labels allow. BSS Eval is slow, and waits for the `final` test."""
        from majl_plugins.tasks.melody.scoring import score_melody

        return score_melody(self.model, track, final)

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
        """It finds the curve and its notes."""
        model = self.model
        if not model.gives_pitch:
            return Decoder()
        inner, rate = MelodyDecoder(model, options), model.audio_format.rate
        is_sung = bool(model.stems) and is_voice(model.target)
        return FittingDecoder(inner, rate, options, melody=True, separates_voice=is_sung)

    def for_stems(self, names: Sequence[str]) -> ModelInfo:
        """The model's own target, further stems of its separator, and else the shipped ones."""
        return choose_stems([self.model], names)

    def output_names(self, options: Options) -> list[str]:
        """A model without a pitch writes only stems."""
        return melody_file_names(options) if self.model.gives_pitch else []

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        """The curve and the notes."""
        if self.model.gives_pitch:
            stems = stems_wanted(self.model, options)
            write_melody(found, folder, song, stems, options, self.model.target)
