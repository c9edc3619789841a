"""One audio file to one folder of outputs."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from pathlib import Path
from threading import Event, Lock

from tqdm import tqdm

from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.tags import read_tags
from majl_plugins.audio.writer import audio_writer, check_format, within_full_scale
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import SongStream, stems_wanted
from majl_plugins.inference.task import task_of

# A browser holds all the report's audio in memory, at 8 MB for each minute of a stereo stem.
LONGEST_REPORT_MINUTES, _MOST_STEM_MINUTES = 20, 80
# Matplotlib, and perhaps a plugin's writer, cannot serve two songs at once.
_WRITING = Lock()


def output_names(model: ModelInfo, options: Options) -> list[str]:
    """The files that this model and these options give, stems first."""
    stems = [f"{stem}.{options.format}" for stem in stems_wanted(model, options)]
    return [*stems, *task_of(model).output_names(options)]


def separate_file(
    source: Path,
    name: str,
    folder: Path,
    model: ModelInfo,
    options: Options,
    title: str | None,
    stop: Event,
) -> None:
    """Write every output into a staging folder. Messages call the song `name`.

    A `title` turns the progress bar on. `stop` interrupts it from another thread.
    """
    with AudioReader(source, name=name) as reader:
        names = output_names(model, options)[: len(stems_wanted(model, options))]
        if names:
            check_format(name, options.format, reader.rate, reader.channels, options.bitrate)
        minutes = min(LONGEST_REPORT_MINUTES, max(_MOST_STEM_MINUTES // max(len(names), 1), 1))
        if options.report and _outlasts(reader, 60 * minutes):
            raise MajlError(f"{name}: a report takes at most {minutes} minutes. Omit --report.")
        stream = SongStream(model, reader.rate, reader.channels, options, reader.layout)
        paths = [folder / stem for stem in names]
        _write_stems(reader, stream, paths, options.bitrate, title, stop)
        found = stream.transcription(name)
        with _WRITING:
            task_of(model).write(found, folder, source, options)


def _outlasts(reader: AudioReader, seconds: int) -> bool:
    """A file that states no length is decoded as far as it takes to tell."""
    if reader.frames:
        return reader.frames > seconds * reader.rate
    with AudioReader(reader.path, name=reader.name, quiet=True) as second:
        return any(end > seconds * reader.rate for end in accumulate(map(len, second.blocks())))


def _write_stems(
    reader: AudioReader,
    stream: SongStream,
    paths: Sequence[Path],
    bitrate: int | None,
    title: str | None,
    stop: Event,
) -> None:
    tags = read_tags(reader.path, reader.name) if paths else {}
    open_stem = partial(audio_writer, layout=reader.layout, tags=tags, bitrate=bitrate)
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with ExitStack() as stack:
        writers = [
            stack.enter_context(open_stem(path, reader.rate, reader.channels)) for path in paths
        ]
        bar = stack.enter_context(
            tqdm(
                desc=title,
                total=reader.frames or 1,
                disable=not title,
                leave=False,
                bar_format=layout,
            )
        )
        for rest, stems in stream.stems(reader.blocks()):
            if stop.is_set():
                raise KeyboardInterrupt
            for write, stem in zip(writers, stems, strict=False):
                fitted = stem if paths[0].suffix == ".wav" else within_full_scale(stem, rest)
                write(fitted)
                rest = rest - fitted
            if writers:
                writers[-1](rest)
            bar.update(min(len(rest), max(reader.frames - bar.n, 0)))
