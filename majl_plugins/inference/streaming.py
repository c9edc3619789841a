"""One song through the model: blocks in, blocks of stems out, and the transcription at the end."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import soxr

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.channels import channel_map
from majl_plugins.inference.chunks import stream_model
from majl_plugins.inference.options import PASSES, Options
from majl_plugins.inference.task import Transcription, task_of
from majl_plugins.io.channel_layout import Layout, usual_layout
from majl_plugins.io.decoding.pieces import DecodingError
from majl_plugins.io.decoding.timeline import check_limits

logger = logging.getLogger(__name__)


def stems_wanted(model: ModelInfo, options: Options) -> tuple[str, ...]:
    """The names of the stems that are to be made."""
    if options.notes_only:
        return ()
    return model.all_stems if options.all_stems else model.stems


class SongStream:
    """Holds about one chunk of audio at a time, whatever the song's length."""

    def __init__(
        self, model: ModelInfo, rate: int, channels: int, options: Options, layout: Layout = ()
    ) -> None:
        try:
            check_limits(rate, channels)
        except DecodingError as error:
            raise MajlError(str(error)) from error
        layout, stems = layout or usual_layout(channels), len(stems_wanted(model, options)[:-1])
        self._model, self._rate, self._all_stems = model, rate, options.all_stems and stems > 0
        self._decoder, self._quantizes = task_of(model).decoder(options), options.quantize
        self._passes = PASSES[options.quality] if stems else 1
        self._channels = channel_map(model, rate, layout, stems)
        self._unanswered = _Queue(channels)
        self._unwritten = _Queue(channels)

    def stems(self, blocks: Iterable[Floats]) -> Iterator[tuple[Floats, list[Floats]]]:
        """Yield the mixture and its stems, each (samples, channels), to the input's length.

        The last stem is left out: it is what remains of the mixture.
        """
        count = self._channels.channels_out
        restore = resampler(self._model.audio_format.rate, self._rate, count)
        spare = np.zeros((0, count), np.float32)
        heard = map(self._announced, self._for_model(blocks))
        for piece in stream_model(
            self._model, heard, all_stems=self._all_stems, passes=self._passes
        ):
            if not (np.isfinite(piece.target).all() and np.isfinite(piece.activations).all()):
                raise MajlError("the model's output is not finite.")
            target = piece.target[:, 0] if piece.target.ndim == 3 else piece.target
            self._decoder.add(target, piece.activations)
            fresh = self._channels.select(piece.target)
            sources = np.concatenate([spare, restore(fresh, False)])
            sources, spare = np.split(sources, [min(len(sources), len(self._unanswered))])
            yield self._upmix(sources, is_last=False)
        missing = len(self._unanswered)
        rest = np.concatenate([spare, restore(spare[:0], True)])[:missing]
        yield self._upmix(np.pad(rest, ((0, missing - len(rest)), (0, 0))), is_last=True)

    def transcription(self, name: str = "The audio") -> Transcription:
        """After `stems`: what else the song held. A warning calls it `name`."""
        found = self._decoder.finish()
        if self._quantizes and found.tempo is None and found.notes:
            logger.warning("%s: no clear beat, so the notes were not quantized. Give --bpm.", name)
        return found

    def _announced(self, block: Floats) -> Floats:
        self._decoder.add_mixture(block)
        return block

    def _for_model(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        channels, count = self._channels, 0
        convert = resampler(self._rate, self._model.audio_format.rate, channels.channels_in)
        for block in blocks:
            self._unanswered.push(block)
            self._unwritten.push(block)
            converted = convert(channels.reduce(block), False)
            count += len(converted)
            yield channels.expand(converted)
        silence = np.zeros((1, channels.channels_in), np.float32)
        rest = convert(silence[:0], True)
        # Input shorter than one of the model's samples still gets a frame.
        yield channels.expand(rest if count + len(rest) else silence)

    def _upmix(self, sources: Floats, is_last: bool) -> tuple[Floats, list[Floats]]:
        mixture = self._unanswered.pop(len(sources))
        stems = self._channels.restore(mixture, sources, is_last)
        return self._unwritten.pop(len(stems[0] if stems else sources)), stems


def resampler(source_rate: int, rate: int, channels: int = 1) -> Callable[[Floats, bool], Floats]:
    """A function of the next block, and whether it is the last, that adds no delay."""
    if source_rate == rate:
        return lambda block, is_last: block
    stream = soxr.ResampleStream(source_rate, rate, channels, dtype="float32")
    return lambda block, is_last: stream.resample_chunk(np.ascontiguousarray(block), is_last)


class _Queue:
    """Samples (samples, channels), first in, first out."""

    def __init__(self, channels: int) -> None:
        self._blocks: deque[Floats] = deque([np.zeros((0, channels), np.float32)])

    def __len__(self) -> int:
        return sum(map(len, self._blocks))

    def push(self, block: Floats) -> None:
        self._blocks.append(block)

    def pop(self, count: int) -> Floats:
        taken = [self._blocks.popleft()]
        while self._blocks and sum(map(len, taken)) < count:
            taken.append(self._blocks.popleft())
        joined = np.concatenate(taken)
        self._blocks.appendleft(joined[count:])
        return joined[:count]
