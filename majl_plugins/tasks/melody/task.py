"""The melody task. What only training needs is imported late, so that separating starts quickly."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from majl_plugins.core.arrays import Floats, folded
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.model_info import BANDS, MelodyInfo, ModelInfo
from majl_plugins.core.pitch_curve import hz_to_midi, semitones_from_440
from majl_plugins.core.targets import BACKING, VOCALS, is_voice
from majl_plugins.core.track import Track
from majl_plugins.inference.options import Options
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
from majl_plugins.outputs.rhythm.fitting import FittingDecoder
from majl_plugins.outputs.ruled_notes import LoudnessMeter, decode_notes
from majl_plugins.tasks import POINTS_PER_DB
from majl_plugins.tasks.melody.stems import choose_stems

if TYPE_CHECKING:
    from torch.utils.data import Dataset

    from majl_plugins.data.sampling import TrainingData


class MelodyDecoder(Decoder):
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

    def finish(self, tuning: float = 440.0, has_band: bool = False) -> Transcription:
        """The notes are one part."""
        curve, voice = self._tracker.finish(), self.voice()
        pitches = np.concatenate(self._pitches) if self._options.polyphonic else None
        if self._network is None:
            notes = decode_notes(curve, voice.loudness_db, self._rules)
        else:
            heard, voiced = hear_notes(self._network, voice), curve.frequencies > 0
            shift = semitones_from_440(tuning)
            notes = read_notes(heard, voice, voiced, self._step, shift, has_band)
        return Transcription({"": notes}, curve, pitches, {"loudness": voice.loudness_db})


class _SongDecoder(FittingDecoder):
    """One tuning and one tempo map serve all sources. They are heard beside the voice, if any."""

    def __init__(self, members: Sequence[MelodyInfo], options: Options) -> None:
        self._members = members
        self._pitched = {
            m.target: MelodyDecoder(m, options.with_usual_threshold(m.usual_voicing_threshold))
            for m in members
            if m.gives_pitch
        }
        first = max(members, key=lambda m: (is_voice(m.target), m.band_hz, m.target != BACKING))
        self._first, is_sung = first.target, is_voice(first.target) and bool(first.stems)
        super().__init__(first.audio_format.rate, options, melody=True, separates_voice=is_sung)

    def of_member(self, index: int) -> Decoder:
        name = self._members[index].target
        return self if name == self._first else self._pitched.get(name, Decoder())

    def add(self, target: Floats, activations: Floats) -> None:
        self._pitched.get(self._first, Decoder()).add(target, activations)
        super().add(target, activations)

    def unfitted(self, tuning: float, has_band: bool) -> Transcription:
        each = {name: own.finish(tuning, has_band) for name, own in self._pitched.items()}
        first = next(iter(each.values()))
        if len(self._members) == 1:
            return first
        parts = {name: own.notes for name, own in each.items()}
        curves = {name: own.curve for name, own in each.items() if own.curve}
        return Transcription(parts, first.curve, curves=curves)


class MelodyTask(Task):
    """A model may give the stems, the pitch, or both, of one target or of several.

    With several, a score such as `sdr/bass` is one target's, and `sdr` is their mean.
    """

    units = (
        dict.fromkeys(("sdr", "gnsdr"), "dB")
        | dict.fromkeys(("rpa", "rca", "roa", "oa", "vr", "vfa", "note_f1"), "%")
        | dict.fromkeys(("bss_sdr", "bss_isr", "bss_sir", "bss_sar"), "dB")
        | dict.fromkeys(("model_labelled_rpa", "model_labelled_oa"), "%")
    )
    learned_above = MappingProxyType({"gnsdr": 1, "rpa": 30, "note_f1": 20})
    unused_keys = ("instruments",)
    exported_attributes = ("target",)

    def __init__(self, model: ModelInfo) -> None:
        super().__init__(model)
        self._members = list[MelodyInfo](model.each_target)
        self._pitched = [member for member in self._members if member.gives_pitch]
        self.reads_options = FILE_OPTIONS + PITCH_OPTIONS + NOTE_OPTIONS if self._pitched else ()

    def _is_for(self, member: MelodyInfo, track: Track) -> bool:
        """A lone target takes any track."""
        return track.target_name == member.target or not self.model.members

    def check_data(self, data: "TrainingData", tracks: Sequence[Track]) -> None:
        """Read every file once, and check each target's tracks against its own pitch grid."""
        from majl_plugins.tasks.melody.examples import check_tracks

        for member in self._members:
            own = [track for track in tracks if self._is_for(member, track)]
            check_tracks(data, own, member.sample_rate, member.grid)
            labelled = (track for track in data.tracks if track.has_stems or track.has_pitch)
            has_labels = data.fills_labels or any(self._is_for(member, t) for t in labelled)
            require(has_labels, f"The dataset '{data.dataset}' has no stems or pitch labels.")

    def examples(self, data: "TrainingData") -> "tuple[Dataset[Any], Sequence[int]]":
        """A label that a track lacks has confidence 0."""
        from majl_plugins.tasks.melody.mixtures import joint_examples

        return joint_examples(data, self.model)

    def can_score(self, track: Track) -> bool:
        """By its stem, its pitch or its notes."""
        from majl_plugins.tasks.melody.scoring import has_labels_for

        return any(self._is_for(m, track) and has_labels_for(m, track) for m in self._members)

    def score(self, track: Track, final: bool) -> dict[str, float]:
        """Every score that the labels allow. BSS Eval is slow, and waits for the `final` test."""
        return next(self.score_each([track], final))

    def score_each(self, tracks: Sequence[Track], final: bool) -> Iterator[dict[str, float]]:
        """Reading and measuring overlap the network."""
        from majl_plugins.tasks.melody.scoring import score_melodies

        return score_melodies(self.model, tracks, final)

    def summarise(self, clips: Sequence[Mapping[str, Any]]) -> dict[str, float]:
        """Means over clips; GNSDR is weighted by length, and BSS Eval takes museval's median."""
        from majl_plugins.evaluation.metrics import summary_of

        summary, endings = summary_of(clips), ["", *(f"/{m.target}" for m in self.model.members)]
        keys = (name + ending for ending in endings for name in self.units)
        return {key: summary[key] for key in keys if key in summary}

    def merit(self, summary: Mapping[str, float]) -> float:
        """SDR and overall accuracy."""
        return summary.get("sdr", 0) + summary.get("oa", 0) / POINTS_PER_DB

    def check_options(self, options: Options) -> None:
        """The pitch range has to meet every grid."""
        if options.polyphonic and self.model.members:
            raise MajlError("--polyphonic is for one source: choose it with --stems.")
        for member in self._pitched:
            allowed_bins(member.grid, options)
        if self._members[0].oracle == "pitch":
            raise MajlError(
                "This model is an oracle that needs true pitch labels: use majl evaluate."
            )
        super().check_options(options)

    def decoder(self, options: Options) -> Decoder:
        """It finds each curve and its notes."""
        return _SongDecoder(self._members, options) if self._pitched else Decoder()

    def for_stems(self, names: Sequence[str]) -> ModelInfo:
        """The model's own targets, further stems of its separator, and else the shipped ones."""
        return choose_stems(self._members, names)

    def output_names(self, options: Options) -> list[str]:
        """Sources without a pitch have only their stems."""
        if not self._pitched:
            return []
        tables = [f"{m.target}.f0.csv" if self.model.members else "f0.csv" for m in self._pitched]
        polyphonic = ["multi_f0.csv"] if options.polyphonic else []
        return [*([] if options.notes_only else tables), *polyphonic, *note_file_names(options)]

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        """A curve for each source, and one set of notes. The report plays the folder's stems."""
        if (stepped := found.at_step(options.step_ms)).curve is None:
            return
        curves = {f"{name}.f0.csv": own for name, own in stepped.curves.items()}
        if not options.notes_only:
            for name, curve in (curves or {"f0.csv": stepped.curve}).items():
                (folder / name).write_bytes(format_pitch_table(curve).encode())
        if stepped.pitches is not None:
            table = format_multi_pitch_table(stepped.curve.times, stepped.pitches)
            (folder / "multi_f0.csv").write_bytes(table.encode())
        source = VOCALS if self.model.members else self._members[0].target
        write_note_files(found, folder, song, options, source, self.model)
