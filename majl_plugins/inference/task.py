"""The contract between the engine and a kind of output."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.core.key import Key
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.tempo import TempoMap
from majl_plugins.core.track import Track
from majl_plugins.inference.options import Options
from majl_plugins.lyrics.words import Word
from majl_plugins.plugins.registry import installed

if TYPE_CHECKING:
    from torch.utils.data import Dataset

logger = logging.getLogger(__name__)

FILE_OPTIONS = ("plot", "report", "polyphonic", "pitch_bends", "score")
PITCH_OPTIONS = ("fmin", "fmax", "voicing_threshold", "viterbi", "step_ms")
NOTE_OPTIONS = ("tuning", "bpm", "quantize", "grid", "metre", "downbeat", "swing", "key")
LYRICS_OPTIONS = ("lyrics", "lyrics_text", "lyrics_model")


@dataclass(frozen=True, eq=False)
class Transcription:
    """What a song held besides its stems. It becomes part of the `Separation`.

    Args:
        parts: The notes by source, whose name is empty if there is only one.
        curve: The pitch curve, or that of the first of several sources.
        pitches: All voices' Hz, shaped (frames, 4).
        extras: Anything else, under names of the task's choosing.
        tuning: The Hz of the A from which the notes' pitches count.
        tempo: The beats and bars, or None without a clear beat.
        seconds: The song's length, or 0 if it is not known.
        key: The song's opening key, or None without notes.
        curves: With several sources, the pitch curve of each by name.
        transposed_by: How many semitones all of it lies above the song's file.
        speed: How many times as fast as that file it is.
        words: The lyrics, with their times.
        lyrics_error: Why the lyrics that were asked for could not be placed.
        key_changes: The seconds at which each later key starts, and that key.
    """

    parts: dict[str, list[Note]] = field(default_factory=dict)
    curve: PitchCurve | None = None
    pitches: Floats | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    tuning: float = 440.0
    tempo: TempoMap | None = None
    seconds: float = 0.0
    key: Key | None = None
    curves: dict[str, PitchCurve] = field(default_factory=dict)
    transposed_by: float = 0.0
    speed: float = 1.0
    words: list[Word] = field(default_factory=list)
    lyrics_error: str = ""
    key_changes: tuple[tuple[float, Key], ...] = ()

    @property
    def notes(self) -> list[Note]:
        """All parts together."""
        return sorted(note for notes in self.parts.values() for note in notes)

    def at_step(self, step_ms: float | None) -> "Transcription":
        """With the curve and the voices' pitches at that step, if one is given."""
        if step_ms is None or (curve := self.curve) is None:
            return self
        count = int((self.seconds or curve.times[-1]) * 1000 / step_ms + 1e-6) + 1
        times = np.arange(count) * (step_ms / 1000)
        # Rounded, so that no tie between two frames is left to floating-point error.
        position = np.interp(times, curve.times, np.arange(len(curve.times))).round(6)
        frames = np.arange(len(curve.times), dtype=float)
        hz = PitchCurve(frames, curve.frequencies).at(position)
        sure = None if curve.confidence is None else np.interp(position, frames, curve.confidence)
        nearest = np.ceil(position - 0.5).astype(int)
        pitches = None if self.pitches is None else self.pitches[nearest]
        curves = {
            name: replace(self, curve=own, curves={}).at_step(step_ms).curve or own
            for name, own in self.curves.items()
        }
        return replace(self, curve=PitchCurve(times, hz, sure), pitches=pitches, curves=curves)


class Decoder:
    """Reads one song's activations as they stream past. This one keeps nothing."""

    def add_mixture(self, samples: Floats) -> None:
        """Take the next samples that the model hears, ahead of its output for them."""

    def add(self, target: Floats, activations: Floats) -> None:
        """Take the next samples of the target, and the sigmoid of their logits (frames, ...)."""

    def of_member(self, index: int) -> "Decoder":
        """The decoder that hears one of the model's `members`."""
        return self

    def finish(self) -> Transcription:
        """What the whole song held."""
        return Transcription()


class Task:
    """Knows what one kind of model learns from, how it is scored, and which files it gives.

    Args:
        model: The model, whose `task_name` names this task.

    Attributes:
        units: Each score's unit, such as `%` or `dB`, by the score's name.
        reads_options: The pitch, note and file `Options` that the task acts on.
        own_options: Its own options and their defaults, by name. `option` reads one.
        exported_attributes: The model's attributes, with JSON values, that an export keeps.
        validates_on_extras: Whether the validation tracks of a run's extra datasets count too.
        learned_above: A model whose validation score is under its entry here has hardly learned.
        unused_keys: The keys of a recipe, such as `augmentation.pan_share`, that do nothing here.
    """

    units: Mapping[str, str] = {}
    reads_options: Sequence[str] = ()
    validates_on_extras: bool = False
    learned_above: Mapping[str, float] = {}
    unused_keys: Sequence[str] = ()
    own_options: Mapping[str, Any] = {}
    exported_attributes: Sequence[str] = ()

    def __init__(self, model: ModelInfo) -> None:
        self.model = model

    def check_data(self, data: Any, tracks: Sequence[Track]) -> None:
        """Raise `MajlError` on what in a `TrainingData` or its `tracks` would stop a run."""

    def examples(self, data: Any) -> "tuple[Dataset[Any], Sequence[int]]":
        """The training set, and the length of each track in samples of the model's `sample_rate`.

        `data` is the run's `TrainingData`.

        An example is a named tuple of arrays. Its key is a tuple of whole numbers, which must seed
        all that is random in it, so that a resumed run draws the same.
        """
        raise MajlError(f"The task '{self.model.task_name}' has no examples to train on.")

    def can_score(self, track: Track) -> bool:
        """Whether the track has a label for something that the model gives."""
        return True

    def score(self, track: Track, final: bool) -> dict[str, float]:
        """One track's scores. Those that are too slow for each epoch wait for the `final` test."""
        raise MajlError(f"The task '{self.model.task_name}' has no scores.")

    def score_each(self, tracks: Sequence[Track], final: bool) -> Iterator[dict[str, float]]:
        """The `score` of each track in turn. A task may work on several at once."""
        return (self.score(track, final) for track in tracks)

    def summarise(self, clips: Sequence[Mapping[str, Any]]) -> dict[str, float]:
        """Each score's mean over the clips that have it, in the order of `units`."""
        facts = {"name", "singer", "song", "seconds"}
        names = sorted({name for clip in clips for name in clip} - facts)
        order = {name: place for place, name in enumerate(self.units)}
        names.sort(key=lambda name: order.get(name.partition("/")[0], len(order)))
        return {name: float(np.mean([c[name] for c in clips if name in c])) for name in names}

    def merit(self, summary: Mapping[str, float]) -> float:
        """The epoch whose validation summary has the most is kept, and of equals the newest."""
        return 0.0

    def check_options(self, options: Options) -> None:
        """Refuse what the model cannot give, before any song is read."""
        kind = f"option of the task '{self.model.task_name}':"
        refuse_unknown(kind, options.task, self.own_options)
        for name in options.task:
            self.option(options, name)
        if options.notes_only and not self.output_names(options):
            raise MajlError("This model only separates, and gives no notes: use majl separate.")
        if options.has_lyrics and "viterbi" not in self.reads_options:
            raise MajlError("--lyrics needs a model that gives a sung melody.")
        if options.all_stems and self.model.all_stems == self.model.stems:
            logger.warning("--all-stems has no effect here: the model has no further stems.")
        if options.quality != Options.quality and (options.notes_only or not self.model.stems):
            logger.warning("--quality has no effect here: it only changes the stems.")
        for name in (*FILE_OPTIONS, *PITCH_OPTIONS, *NOTE_OPTIONS):
            if name not in self.reads_options and getattr(options, name) != getattr(Options, name):
                needed = "notes" if name in (*NOTE_OPTIONS, "report", "score") else "a pitch curve"
                problem = f"--{name.replace('_', '-')} needs a model that gives {needed}."
                if name in FILE_OPTIONS:
                    raise MajlError(problem)
                logger.warning("%s It has no effect here.", problem)

    def option(self, options: Options, name: str) -> Any:
        """One of `own_options`, as `--option NAME=VALUE` or `Options.task` has set it.

        Text is read as the type of the default.
        """
        default = self.own_options[name]
        value, kind = options.task.get(name, default), type(default)
        if default is None or isinstance(value, kind):
            return value
        parsed = value
        if isinstance(value, str):
            with suppress(ValueError):
                parsed = json.loads(value.lower() if kind is bool else value)
        if type(parsed) is not kind and (kind, type(parsed)) != (float, int):
            raise MajlError(f"The option {name} must be like {default!r}, not {value!r}.")
        return kind(parsed)

    def for_stems(self, names: Sequence[str]) -> ModelInfo:
        """The model that gives these stems, for `--stems`."""
        raise MajlError("--stems is for models of named targets. This one gives all that it has.")

    def decoder(self, options: Options) -> Decoder:
        """A new one for each song."""
        return Decoder()

    def output_names(self, options: Options) -> list[str]:
        """The files that `write` makes."""
        return []

    def ignored_options(self, name: str) -> set[str]:
        """The `Options` that leave one of those files as it is. Any other counts for "kept"."""
        ignored = {*FILE_OPTIONS, "quality", "step_ms"}
        if name.endswith("f0.csv"):
            return ignored - {"step_ms"} | {*NOTE_OPTIONS, *LYRICS_OPTIONS}
        if name == "report.html":
            return ignored - {"quality", "pitch_bends"}
        return ignored - {"pitch_bends"} if name.endswith(".mid") else ignored

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        """Write a song's files in `folder`, where its stems already are."""


def task_of(model: ModelInfo) -> Task:
    """The registered task that the model names."""
    if not isinstance(name := getattr(model, "task_name", None), str):
        raise MajlError(f"The model {type(model).__name__} must name its task in `task_name`.")
    task = installed().create("task", name, {}, model)
    if not isinstance(task, Task):
        raise MajlError(f"The task '{name}' must subclass majl_plugins.Task.")
    return task
