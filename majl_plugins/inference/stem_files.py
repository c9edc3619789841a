"""Writing a song's stems as the stream gives them, so that they add up in any format."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.tags import read_tags
from majl_plugins.audio.writer import audio_writer, within_full_scale
from majl_plugins.core.arrays import Floats
from majl_plugins.core.machine import return_freed_memory
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.options import Options
from majl_plugins.inference.progress import advance
from majl_plugins.inference.stream import SongStream

logger = logging.getLogger(__name__)

_TIDY_CHUNKS = 50


def write_stems(
    reader: AudioReader, stream: SongStream, paths: Sequence[Path | None], options: Options
) -> None:
    """Run the whole song through the stream, and write each stem that has a path."""
    rate, peak = options.sample_rate or reader.rate, 0.0
    tags = read_tags(reader.path, reader.name) if paths else {}
    for stale in ("bpm", "initial_key") if options.changes_song else ():
        tags.pop(stale, None)
    # Samples end at full scale in all but float WAV.
    is_bounded = options.format != "wav" or options.bit_depth not in (None, 32)
    writer = partial(audio_writer, rate=rate, channels=reader.channels, layout=reader.layout)
    writer = partial(writer, tags=tags, bitrate=options.bitrate, depth=options.bit_depth)
    with ExitStack() as stack:
        writers = [path and stack.enter_context(writer(path)) for path in paths]
        # Encoding can take as long as the network, so each block is written while the next is made.
        pool, writes = stack.enter_context(ThreadPoolExecutor()), iter([None])
        for rest, *stems in filter(None, _at_rate(reader, stream, rate, len(paths))):
            for number, stem in enumerate(stems):
                stems[number] = within_full_scale(stem, rest) if is_bounded else stem
                rest = rest - stems[number]
            peak = max(peak, float(np.abs(rest).max(initial=0))) if is_bounded else 0
            list(writes)
            writes = pool.map(lambda write, stem: write and write(stem), writers, [*stems, rest])
        list(writes)
    if peak > 1.0001:
        logger.warning(
            "%s: its peaks are too high for these stems, and were clipped. "
            "The default, WAV of 32 bits, keeps them.",
            reader.name,
        )


def _at_rate(
    reader: AudioReader, stream: SongStream, rate: int, signals: int
) -> Iterator[list[Floats]]:
    """Pieces of that many signals: the mixture, then each stem but the last."""
    converters, count = [resampler(reader.rate, rate, reader.channels) for _ in range(signals)], 0
    for count, (mixture, stems) in enumerate(stream.stems(reader.blocks()), 1):
        if count % _TIDY_CHUNKS == 0:
            return_freed_memory()
        yield [to(part, False) for to, part in zip(converters, [mixture, *stems], strict=False)]
        advance("stems", stream.samples_done / reader.frames if reader.frames else 0.0)
    if count > _TIDY_CHUNKS:
        return_freed_memory()
    yield [to(np.zeros((0, reader.channels), np.float32), True) for to in converters]
