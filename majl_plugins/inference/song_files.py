"""One audio file to one folder of outputs."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from threading import Lock

import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.tags import read_tags
from majl_plugins.audio.writer import audio_writer, can_clip, check_format, within_full_scale
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.machine import return_freed_memory
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import SongStream, stems_wanted
from majl_plugins.inference.task import (
    FILE_OPTIONS,
    LYRICS_OPTIONS,
    NOTE_OPTIONS,
    PITCH_OPTIONS,
    Transcription,
    task_of,
)
from majl_plugins.inference.transposing import longest_seconds, too_long

logger = logging.getLogger(__name__)

# A song's figures, by the names of the index's columns.
Summary = dict[str, float]
# Is told the share of a song that is done, and may raise to end it.
Watch = Callable[[float], None]

# These choose which files are written, and change nothing inside them.
_CHOICES_OF_FILES = ("format", "notes_only", "overwrite", "all_stems", "only")
_STEM_OPTIONS = ("bitrate", "bit_depth", "sample_rate")
_CURVE, _ARRAY = "f0.csv", "f0.npy"
# A browser holds all the report's audio in memory, at 8 MB for each minute of a stereo stem.
LONGEST_REPORT_MINUTES, _MOST_STEM_MINUTES = 20, 80
_TIDY_CHUNKS = 50
# Matplotlib, and perhaps a plugin's writer, cannot serve two songs at once.
_WRITING = Lock()


def output_names(model: ModelInfo, options: Options) -> list[str]:
    """The files that this model and these options give, stems first."""
    return list(ignored_options(model, options))


def ignored_options(model: ModelInfo, options: Options) -> dict[str, set[str]]:
    """For each of those files, the options that are known to leave its content as it is."""
    task, stems = task_of(model), _stem_names(model, options)
    not_in_stems = {*FILE_OPTIONS, *PITCH_OPTIONS, *NOTE_OPTIONS, *LYRICS_OPTIONS, "f0_hop"}
    ignored = dict.fromkeys(stems, not_in_stems)
    for name in task.output_names(options):
        ignored[name] = {*task.ignored_options(name), *_STEM_OPTIONS, "f0_hop"}
        if options.f0_hop and _kind(name) == _CURVE:
            array = name.removesuffix(_CURVE) + _ARRAY
            ignored[array] = ignored[name] - {"f0_hop", "sample_rate"} | {"step_ms"}
    if options.f0_hop and _ARRAY not in map(_kind, ignored):
        raise MajlError("--f0-hop needs a model that gives a pitch curve.")
    return {
        name: {*ignored[name], *_CHOICES_OF_FILES} for name in _chosen(ignored, stems, options.only)
    }


def _stem_names(model: ModelInfo, options: Options) -> list[str]:
    return [f"{stem}.{options.format}" for stem in stems_wanted(model, options)]


def _kind(name: str) -> str:
    """A file's name without the source that starts it, as in `bass.f0.csv`."""
    return ".".join(name.split(".")[-2:])


def _chosen(names: Collection[str], stems: list[str], only: Sequence[str]) -> list[str]:
    """A word of `only` is a name or a kind, with or without its extension, or else `stems`."""
    words = {n: {n, _kind(n), Path(n).stem, Path(_kind(n)).stem} for n in names}
    for name in stems:
        words[name].add("stems")
    known = set().union(*words.values())
    if unknown := [word for word in only if word not in known]:
        error = unknown_name("output", unknown[0], known)
        raise MajlError(f"{error} --only chooses among the files that the other flags give.")
    return [name for name in names if not only or words[name].intersection(only)]


def separate_file(
    source: Path,
    folder: Path,
    wanted: Collection[str],
    *,
    name: str,
    model: ModelInfo,
    options: Options,
    watch: Watch,
) -> Summary:
    """Write the outputs into a staging folder. Messages call the song `name`.

    Stems are made only if they are `wanted`, or if the report plays them.
    """
    task, stems = task_of(model), _stem_names(model, options)
    asked = output_names(model, options)
    written = [stem for stem in stems if stem in wanted or options.report]
    with AudioReader(source, name=name) as reader:
        rate = options.sample_rate or reader.rate
        if written:
            check_format(name, options.format, rate, reader.channels, options.bitrate)
        minutes = min(LONGEST_REPORT_MINUTES, max(_MOST_STEM_MINUTES // max(len(stems), 1), 1))
        minutes = max(int(minutes * min(options.speed, 1)), 1)
        if options.report and _outlasts(reader, 60 * minutes):
            raise MajlError(f"{name}: a report takes at most {minutes} minutes. Omit --report.")
        if written and options.changes_song:
            most = longest_seconds(reader.rate, reader.channels * len(stems), options)
            if _outlasts(reader, most):
                raise too_long(most)
        heard = options if written else replace(options, notes_only=True)
        stream = SongStream(model, reader.rate, reader.channels, heard, reader.layout)
        paths = [folder / stem if stem in written else None for stem in stems]
        frames = _write_stems(reader, stream, paths if written else [], options, watch)
        found = stream.transcription(name)
    with _WRITING:
        task.write(found, folder, source, options)
    for array in (file for file in asked if options.f0_hop and _kind(file) == _ARRAY):
        curve = found.curves.get(array.removesuffix(f".{_ARRAY}"), found.curve)
        assert options.f0_hop and curve
        samples = round(round(frames / options.speed) * rate / reader.rate)
        np.save(folder / array, _at_hop(curve, samples, options.f0_hop, rate))
    for unasked in {*stems, *task.output_names(options)}.difference(asked):
        (folder / unasked).unlink(missing_ok=True)
    return _summary(found, frames / reader.rate)


def _at_hop(curve: PitchCurve, samples: int, hop: int, rate: int) -> Floats:
    """Hz at samples 0, `hop`, ... The curve's last frame lasts to the song's end."""
    times = np.arange(samples // hop + 1) * (hop / rate)
    return curve.at(np.minimum(times, curve.times[-1])).astype(np.float32)


def _summary(found: Transcription, seconds: float) -> Summary:
    summary = {"seconds": round(seconds, 3)}
    if curve := found.curve:
        voiced = curve.frequencies > 0
        summary["voiced_share"] = round(float(voiced.mean()), 3)
        if curve.confidence is not None and voiced.any():
            summary["confidence"] = round(float(curve.confidence[voiced].mean()), 3)
    if found.parts:
        summary["tuning"] = round(found.tuning, 1)
    if found.tempo:
        summary["tempo"] = round(found.tempo.bpm, 1)
    return summary


def _outlasts(reader: AudioReader, seconds: int) -> bool:
    """A file that states no length is decoded as far as it takes to tell."""
    if reader.frames:
        return reader.frames > seconds * reader.rate
    with AudioReader(reader.path, name=reader.name, quiet=True) as second:
        return any(end > seconds * reader.rate for end in accumulate(map(len, second.blocks())))


def _write_stems(
    reader: AudioReader,
    stream: SongStream,
    paths: Sequence[Path | None],
    options: Options,
    watch: Watch,
) -> int:
    """Write each stem that has a path, and return the song's length in samples."""
    rate, peak = options.sample_rate or reader.rate, 0.0
    tags = read_tags(reader.path, reader.name) if paths else {}
    for stale in ("bpm", "initial_key") if options.changes_song else ():
        tags.pop(stale, None)
    is_bounded = can_clip(options.format, options.bit_depth)
    open_stem = partial(
        audio_writer,
        layout=reader.layout,
        tags=tags,
        bitrate=options.bitrate,
        depth=options.bit_depth,
    )
    converters = [resampler(reader.rate, rate, reader.channels) for _ in paths]

    def pieces() -> Iterator[list[Floats]]:
        count = 0
        for count, (mixture, stems) in enumerate(stream.stems(reader.blocks()), 1):
            if count % _TIDY_CHUNKS == 0:
                return_freed_memory()
            yield [to(part, False) for to, part in zip(converters, [mixture, *stems], strict=False)]
            watch(min(stream.samples_done / reader.frames, 0.99) if reader.frames else 0.0)
        if count > _TIDY_CHUNKS:
            return_freed_memory()
        yield [to(np.zeros((0, reader.channels), np.float32), True) for to in converters]

    with ExitStack() as stack:
        writers = [
            stack.enter_context(open_stem(path, rate, reader.channels)) if path else None
            for path in paths
        ]
        for rest, *stems in filter(None, pieces()):
            for write, stem in zip(writers, stems, strict=False):
                fitted = within_full_scale(stem, rest) if is_bounded else stem
                if write:
                    write(fitted)
                rest = rest - fitted
            if write := writers[-1]:
                write(rest)
            if is_bounded and rest.size:
                peak = max(peak, float(np.abs(rest).max()))
    if peak > 1.0001:
        logger.warning(
            "%s: its peaks are too high for these stems, and were clipped. "
            "The default, WAV of 32 bits, keeps them.",
            reader.name,
        )
    return stream.samples_done
