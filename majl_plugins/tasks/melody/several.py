"""The task of a model with several targets: the melody task for each, and one set of files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.targets import BACKING, is_voice
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.inference.options import Options
from majl_plugins.inference.shared_runs import sharing_runs
from majl_plugins.inference.stream import stems_wanted
from majl_plugins.inference.task import Decoder, Task, Transcription
from majl_plugins.outputs.curves import allowed_bins
from majl_plugins.outputs.rhythm.fitting import FittingDecoder, SongAwareDecoder
from majl_plugins.tasks.melody.stems import choose_stems
from majl_plugins.tasks.melody.task import (
    MelodyDecoder,
    MelodyTask,
    melody_file_names,
    write_melody,
)

if TYPE_CHECKING:
    from torch.utils.data import Dataset

    from majl_plugins.data.sampling import TrainingData


class _Parts(SongAwareDecoder):
    """Hears one source itself, and gathers what the decoders of all have heard."""

    def __init__(self, decoders: Mapping[str, MelodyDecoder], own: Decoder) -> None:
        self._decoders, self._own = decoders, own

    def add(self, target: Floats, activations: Floats) -> None:
        self._own.add(target, activations)

    def finish(self) -> Transcription:
        parts, curves = {}, {}
        for name, decoder in self._decoders.items():
            decoder.tuning, decoder.has_band = self.tuning, self.has_band
            found = decoder.finish()
            assert found.curve is not None
            parts[name], curves[name] = found.notes, found.curve
        return Transcription(parts, next(iter(curves.values())), curves=curves)


class SeveralDecoder(Decoder):
    """One tuning and one tempo map serve all sources. They are heard beside the voice, if any."""

    def __init__(self, model: ModelInfo, options: Options) -> None:
        members = list(model.members)
        decoders = {
            m.target: MelodyDecoder(m, options.with_usual_threshold(m.usual_voicing_threshold))
            for m in members
            if m.gives_pitch
        }
        self._members = [decoders.get(member.target) or Decoder() for member in members]
        first = max(members, key=lambda m: (is_voice(m.target), m.band_hz, m.target != BACKING))
        index, is_sung = members.index(first), is_voice(first.target) and bool(first.stems)
        self._whole = self._members[index] = FittingDecoder(
            _Parts(decoders, self._members[index]),
            first.audio_format.rate,
            options,
            melody=True,
            separates_voice=is_sung,
        )

    def of_member(self, index: int) -> Decoder:
        """The decoder that hears that member."""
        return self._members[index]

    def finish(self) -> Transcription:
        """Notes and a curve for each source that has a pitch."""
        return self._whole.finish()


class SeveralTask(Task):
    """A score such as `sdr/bass` is one target's, and `sdr` is the mean over the targets."""

    units = MelodyTask.units
    learned_above = MelodyTask.learned_above
    unused_keys = MelodyTask.unused_keys

    def __init__(self, model: ModelInfo) -> None:
        super().__init__(model)
        self._tasks = {member.target: MelodyTask(member) for member in model.members}
        self._song, self._unscored = frozenset[AudioSource](), dict[str, MelodyInfo]()
        self._pitched = [member.target for member in model.members if member.gives_pitch]
        self.reads_options = max((task.reads_options for task in self._tasks.values()), key=len)

    def check_data(self, data: "TrainingData", tracks: Sequence[Track]) -> None:
        """Check each target's tracks against its own pitch grid."""
        for name, task in self._tasks.items():
            own = [track for track in data.tracks if track.target_name == name]
            task.check_data(replace(data, tracks=own), [t for t in tracks if t.target_name == name])

    def examples(self, data: "TrainingData") -> "tuple[Dataset[Any], Sequence[int]]":
        """Each array has an axis of targets first."""
        from majl_plugins.tasks.melody.mixtures import joint_examples

        return joint_examples(data, self.model)

    def can_score(self, track: Track) -> bool:
        """Whether the track has a label for its target."""
        return track.target_name in self._tasks and self._tasks[track.target_name].can_score(track)

    def score(self, track: Track, final: bool) -> dict[str, float]:
        """The scores of the track's target. A song's tracks in a row share the trunk's runs."""
        song = frozenset(track.mixture_sources)
        if song != self._song or track.target_name not in self._unscored:
            self._song = song
            self._unscored = {member.target: member for member in sharing_runs(self.model.members)}
        scores = MelodyTask(self._unscored.pop(track.target_name)).score(track, final)
        seconds = {"seconds": scores.pop("seconds")}
        return seconds | {f"{key}/{track.target_name}": value for key, value in scores.items()}

    def summarise(self, clips: Sequence[Mapping[str, Any]]) -> dict[str, float]:
        """The means over the targets, then each one's own summary."""
        each = {}
        for name, task in self._tasks.items():
            own = [
                {key.removesuffix(f"/{name}"): value for key, value in clip.items()}
                for clip in clips
                if any(key.endswith(f"/{name}") for key in clip)
            ]
            each[name] = task.summarise(own)
        means = {
            key: float(np.mean(values))
            for key in self.units
            if (values := [own[key] for own in each.values() if key in own])
        }
        return means | {f"{key}/{name}": own[key] for name, own in each.items() for key in own}

    def merit(self, summary: Mapping[str, float]) -> float:
        """The mean SDR and overall accuracy."""
        return next(iter(self._tasks.values())).merit(summary)

    def check_options(self, options: Options) -> None:
        """The pitch range has to meet every source's grid."""
        if options.polyphonic:
            raise MajlError("--polyphonic is for one source: choose it with --stems.")
        for name in self._pitched:
            allowed_bins(self._tasks[name].model.grid, options)
        super().check_options(options)

    def for_stems(self, names: Sequence[str]) -> ModelInfo:
        """Some of the model's targets, and shipped models for any others."""
        return choose_stems(self.model.members, names)

    def decoder(self, options: Options) -> Decoder:
        """It finds each source's curve and notes."""
        return SeveralDecoder(self.model, options) if self._pitched else Decoder()

    def output_names(self, options: Options) -> list[str]:
        """Sources without a pitch have only their stems."""
        return melody_file_names(options, self._pitched) if self._pitched else []

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        """A curve for each source, and one set of notes with a part for each."""
        if self._pitched:
            write_melody(found, folder, song, stems_wanted(self.model, options), options)
