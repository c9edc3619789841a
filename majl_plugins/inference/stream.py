"""One song through the model: audio in, stems out, and the transcription at the end."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, fields, replace
from itertools import count, tee
from pathlib import Path
from threading import Event
from typing import Any, BinaryIO, cast

import numpy as np
from numpy.typing import ArrayLike

from majl_plugins.audio.channels import MOST_CHANNELS, Layout, check_limits, usual_layout
from majl_plugins.audio.reader import LARGEST_SAMPLE, read_open_file
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.key import Key
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.tempo import TempoMap
from majl_plugins.inference.channels import ChannelMap
from majl_plugins.inference.chunking import Chunking
from majl_plugins.inference.chunks import SampleQueue, blocks_of, resampled, stream_model
from majl_plugins.inference.exported import ModelSource, open_model
from majl_plugins.inference.options import PASSES, Options
from majl_plugins.inference.progress import advance, reporting
from majl_plugins.inference.shared_runs import sharing_runs
from majl_plugins.inference.task import Decoder, Transcription, task_of
from majl_plugins.inference.transposing import transposed, transposed_stems
from majl_plugins.lyrics.words import Word

logger = logging.getLogger(__name__)

# A stretch of the mixture, and of all its stems but the last.
_Stems = tuple[Floats, list[Floats]]


def _warn_of_no_beat(name: str, options: Options) -> None:
    """Say which of the options go unheeded for lack of one."""
    given = [flag for flag in ("metre", "downbeat", "swing") if getattr(options, flag) is not None]
    losses = [f"notes.mid ignores --{flag}" for flag in given]
    if options.quantize:
        losses.append("the notes were not quantized")
    if options.score:
        losses.append("the score counts 120 beats a minute")
    if losses:
        logger.warning("%s: no clear beat, so %s. Give --bpm.", name, " and ".join(losses))


def stems_wanted(model: ModelInfo, options: Options) -> tuple[str, ...]:
    """The names of the stems that are to be made."""
    if options.notes_only:
        return ()
    return model.all_stems if options.all_stems else model.stems


def model_for(model: ModelInfo, options: Options) -> ModelInfo:
    """The model that gives the stems that the options name, and only those."""
    return task_of(model).for_stems(options.stems) if options.stems else model


def ready_model(source: ModelSource, options: Options) -> ModelInfo:
    """Open the model and choose its stems. Options that it cannot serve are refused."""
    model = open_model(source, options.stems)
    if names := options.stems or model.usual_stems:
        model = task_of(model).for_stems(names)
    task_of(model).check_options(options)
    return model


def with_words(options: Options, song: Path) -> Options:
    """With the text of the song's lyrics in place of where to find it."""
    if not options.lyrics:
        return options
    from majl_plugins.lyrics.text import find_text

    return replace(options, lyrics=False, lyrics_text=find_text(song, options.lyrics))


class SongStream:
    """Holds about one batch of chunks at a time.

    A `live` signal's chunks and a `decoder` take the place of the model's own.
    `samples_done` counts the input's samples.
    """

    def __init__(
        self,
        model: ModelInfo,
        rate: int,
        channels: int,
        options: Options,
        layout: Layout = (),
        live: Chunking | None = None,
        decoder: Decoder | None = None,
    ) -> None:
        check_limits(rate, channels)
        self._model, self._rate, self._layout = model, rate, layout or usual_layout(channels)
        self._decoder, self._options = decoder or task_of(model).decoder(options), options
        self._live, self.samples_done = live, 0

    def stems(self, blocks: Iterable[Floats]) -> Iterator[_Stems]:
        """Yield the mixture and its stems, each (samples, channels), to the input's length.

        The last stem is left out: it is what remains of the mixture.
        """
        members = sharing_runs(self._model.each_target)
        copies = tee(blocks, len(members)) if len(members) > 1 else [blocks]
        lanes = list(map(self._lane, members, map(self._decoder.of_member, count()), copies))
        pieces = map(self._counted, _in_step(lanes) if len(lanes) > 1 else lanes[0])
        if self._options.changes_song and stems_wanted(self._model, self._options):
            return transposed_stems(pieces, len(self._layout), self._rate, self._options)
        return pieces

    def _counted(self, piece: _Stems) -> _Stems:
        self.samples_done += len(piece[0])
        return piece

    def _lane(self, model: ModelInfo, decoder: Decoder, song: Iterable[Floats]) -> Iterator[_Stems]:
        """One target's way through the song: to its model's format, through it, and back."""
        options, rate, own_rate = self._options, self._rate, model.audio_format.rate
        wanted = len(stems_wanted(model, options)[:-1])
        passes, all_stems = (PASSES[options.quality], options.all_stems) if wanted else (1, False)
        channels, is_live = ChannelMap(model, rate, self._layout, wanted), bool(self._live)
        unanswered, unwritten = SampleQueue(), SampleQueue()

        def reduced() -> Iterator[Floats]:
            for block in song:
                unanswered.push(block)
                unwritten.push(block)
                yield channels.reduce(block)

        def heard() -> Iterator[Floats]:
            for block, _ in resampled(reduced(), rate, own_rate, None, is_live):
                decoder.add_mixture(mixture := channels.expand(block))
                yield mixture

        def separated() -> Iterator[Floats]:
            pieces = stream_model(model, heard(), None, all_stems, passes, self._live)
            for target, activations in pieces:
                if not (np.isfinite(target).all() and np.isfinite(activations).all()):
                    raise MajlError("the model's output is not finite.")
                decoder.add(target[:, 0] if target.ndim == 3 else target, activations)
                yield channels.select(target)

        restored = resampled(separated(), own_rate, rate, lambda: unanswered.total, is_live)
        for sources, is_last in restored:
            stems = channels.restore(unanswered.pop(len(sources)), sources, is_last)
            yield unwritten.pop(len(stems[0] if stems else sources)), stems

    def transcription(self, name: str = "The audio") -> Transcription:
        """After `stems`: what else the song held. A warning calls it `name`."""
        found = self._decoder.finish()
        advance("notes", 1)
        if found.tempo is None and found.notes:
            _warn_of_no_beat(name, self._options)
        return transposed(found, self._options) if self._options.changes_song else found


def _in_step(lanes: list[Iterator[_Stems]]) -> Iterator[_Stems]:
    """The lane that lags goes next, so that none has to wait long for the others."""
    queues = [SampleQueue() for _ in lanes]
    running = dict(zip(queues, lanes, strict=True))
    while running:
        queue = min(running, key=len)
        if (piece := next(running[queue], None)) is None:
            del running[queue]
            continue
        queue.push(np.stack([piece[0], *piece[1]]).swapaxes(0, 1))
        if shared := min(map(len, queues)):
            ready = [np.ascontiguousarray(own.pop(shared).swapaxes(0, 1)) for own in queues]
            yield ready[0][0], [stem for own in ready for stem in own[1:]]


@dataclass(frozen=True, eq=False)
class Separation:
    """What `separate` found in a song. What a model does not give is None or empty.

    Args:
        vocals: The stem of that name, in float32 and in the input's shape.
        accompaniment: What the named stems leave of the input.
        pitch: The curve of the first source that has one.
        notes: All notes, by onset. Their pitches count from an A of `tuning` Hz.
        stems: Every stem by name. They add up to the input.
        parts: The notes by source. The name is empty if there is only one.
        pitches: With `polyphonic`, all voices' Hz, shaped (frames, 4).
        extras: Whatever else the model's task found.
        tuning: The Hz of A.
        tempo: The beats and bars, or None for a song without a clear beat.
        key: The song's opening key.
        curves: The pitch curve of each source that has one, by name.
        words: With lyrics, each word and its time.
        key_changes: The seconds at which each later key starts, and that key.
    """

    vocals: Floats | None
    accompaniment: Floats | None
    pitch: PitchCurve | None
    notes: list[Note]
    stems: dict[str, Floats] = field(default_factory=dict)
    parts: dict[str, list[Note]] = field(default_factory=dict)
    pitches: Floats | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    tuning: float = 440.0
    tempo: TempoMap | None = None
    key: Key | None = None
    curves: dict[str, PitchCurve] = field(default_factory=dict)
    words: list[Word] = field(default_factory=list)
    key_changes: tuple[tuple[float, Key], ...] = ()


def checked_audio(audio: ArrayLike) -> Floats:
    """A float32 copy of (samples,) or (samples, channels), which must be finite."""
    samples = np.array(audio, np.float32)
    if samples.ndim not in (1, 2) or not samples.size or samples[0].size > MOST_CHANNELS:
        raise MajlError(f"Audio must be (samples,) or (samples, channels), not {samples.shape}.")
    if not (np.abs(samples) < LARGEST_SAMPLE).all():
        raise MajlError("The audio has NaN or infinite samples.")
    return samples


def checked_rate(rate: float) -> int:
    """A sample rate may come as a float, such as 44100.0."""
    if not float(rate).is_integer():
        raise MajlError(f"The sample rate must be a whole number of Hz, not {rate}.")
    return int(rate)


def separate(
    audio: ArrayLike | BinaryIO,
    rate: int | None = None,
    model: ModelSource = None,
    options: Options | None = None,
    *,
    progress: Callable[[float], None] | None = None,
    cancel: Event | None = None,
) -> Separation:
    """Separate audio in memory, and find its pitch and notes.

    Args:
        audio: Samples, shaped (samples,) or (samples, channels), at any level. Or an audio file
            that is open for reading bytes.
        rate: The samples' rate in Hz. A file states its own.
        model: The model, its name or path, or None for the shipped weights.
        options: What to find, as the flags of `majl separate` say it.
        progress: Is told the share that is done, from 0 to 1.
        cancel: Once it is set, `concurrent.futures.CancelledError` is raised.

    Returns:
        The stems, curves and notes.

    Example:
        >>> found = separate(np.zeros(8000), 16000)
        >>> list(found.stems), found.notes
        (['vocals', 'accompaniment'], [])
    """
    layout: Layout = ()
    if hasattr(audio, "read"):
        audio, stated, layout = read_open_file(cast(BinaryIO, audio))
        if rate not in (None, stated):
            raise MajlError(f"The file is at {stated} Hz, not {rate}. Leave the rate out.")
        rate = stated
    elif rate is None:
        raise MajlError("Samples need their rate. For a path, use separate_files or open it.")
    samples = checked_audio(cast(ArrayLike, audio))
    table = samples.reshape(len(samples), -1)
    options = options or Options()
    if options.lyrics is True:
        raise MajlError("Audio in memory has no lyrics beside it. Give a file, or `lyrics_text`.")
    model = ready_model(model, options)
    options = with_words(options, Path()).with_usual_threshold(model.usual_voicing_threshold)
    stream = SongStream(model, checked_rate(rate), table.shape[1], options, layout)

    def watch(share: float) -> None:
        if progress:
            progress(share)
        if cancel and cancel.is_set():
            raise CancelledError

    rows = []
    with reporting(watch, options):
        for mixture, parts in stream.stems(blocks_of(table)):
            rows.append([mixture, *parts])
            advance("stems", stream.samples_done / len(table))
        found = stream.transcription().at_step(options.step_ms)
    require(not found.lyrics_error, found.lyrics_error)
    pieces = zip(*rows, strict=True)
    del rows
    whole, *arrays = (np.concatenate(piece).reshape(-1, *samples.shape[1:]) for piece in pieces)
    stems = dict(zip(stems_wanted(model, options), [*arrays, whole - sum(arrays)], strict=False))
    names = [item.name for item in fields(Separation) if hasattr(found, item.name)]
    others = {name: getattr(found, name) for name in names}
    if found.curve and not found.curves:
        others["curves"] = dict.fromkeys(model.targets[:1], found.curve)
    voice = stems.get("vocals"), stems.get("accompaniment")
    return Separation(*voice, found.curve, stems=stems, **others)
