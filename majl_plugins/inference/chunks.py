"""Audio of any length through a model: both halves on each chunk, or one after the other."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import soxr

from majl_plugins.audio.decoder import BLOCK_FRAMES
from majl_plugins.core.arrays import Floats, folded, rms
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.chunking import (
    Chunking,
    Cut,
    Joiner,
    cross_fade,
    extended,
    lead_in,
    quick_fade,
    switch,
)
from majl_plugins.inference.levelling import levelling_gains
from majl_plugins.inference.passes import in_passes
from majl_plugins.inference.side_by_side import Work, network_workers

# PyTorch caches kernels for each input length, so unrounded clips would make memory grow with them.
LENGTH_STEP_FRAMES = 50
# A frame this far below its chunk's level (-80 dB) is silence, whatever the model says.
_SILENT_SHARE = 1e-4

_Values = TypeVar("_Values")
# A network that is also told each chunk's level, and the positions of its samples in the song.
ToldNetwork = Callable[[Floats, Floats, np.ndarray], tuple[Floats, Floats]]


class Piece(NamedTuple, Generic[_Values]):
    """Consecutive samples of the target, and activations (frames, ...) for the same stretch.

    Samples come first, then any axis of sources, then any axis of channels.
    """

    target: _Values
    activations: _Values


def stream_model(
    model: ModelInfo,
    blocks: Iterable[Floats],
    told: ToldNetwork | None = None,
    all_stems: bool = False,
    passes: int = 1,
    live: Chunking | None = None,
) -> Iterator[Piece[Floats]]:
    """Yield pieces that together hold `samples` samples and `samples // hop + 1` frames.

    Blocks are (samples,) or (samples, channels), in the model's `audio_format`. `told` and `live`
    take the place of its network and its chunks. With `all_stems`, a model that has further ones
    gives (samples, stems, channels), without the last stem. The target is the mean of `passes`.
    """
    signal = (block.reshape(len(block), -1).T for block in blocks if len(block))
    wants_all = all_stems and model.all_stems != model.stems
    if told is None and (model.runs_in_turn or wants_all):
        return _in_turn(model, signal, wants_all, passes)
    # A live signal's answer cannot wait for the chunks that follow it.
    chunking = live or _on_device(Chunking(*model.chunk_seconds), model)
    return _together(model, signal, told, passes, chunking)


def _on_device(chunking: Chunking, model: ModelInfo) -> Chunking:
    return replace(chunking, batch=model.batch_size, workers=network_workers(model))


def _together(
    model: ModelInfo,
    signal: Iterable[Floats],
    told: ToldNetwork | None,
    passes: int,
    chunking: Chunking,
) -> Iterator[Piece[Floats]]:
    hop, per_second = model.audio_format.hop, model.sample_rate / model.hop
    overlap = max(round(chunking.overlap * per_second), 1)
    stride = max(round((chunking.seconds - chunking.overlap) * per_second), 1)
    context = round(chunking.context * per_second) * hop
    length, step = (stride + overlap) * hop, LENGTH_STEP_FRAMES * hop
    # A network that is handed the truth needs the chunk as it is.
    levels = told is None and model.task_name == "melody" and bool(model.stems)

    def work(cut: Cut) -> Work[tuple[Floats, Floats, bool]]:
        before = cut.before if context else lead_in(cut.before, cut.samples.shape[-1], length, step)
        mixture = np.ascontiguousarray(np.concatenate([before, cut.samples], -1), np.float32)
        lead, count, level = before.shape[-1], mixture.shape[-1], rms(mixture, np.float32)
        gains = levelling_gains(mixture, model.audio_format.rate) if levels else None
        heard = mixture if gains is None else mixture * gains
        scale = level if gains is None else rms(heard, np.float32)
        # Mirrored, because music that stops dead makes its last moments sound like a voice.
        inputs: list[Any] = [extended(heard, 0, -count % step, "reflect") / scale]
        if told:
            positions = np.pad(np.arange(count), (0, -count % step), "reflect") + cut.start - lead
            inputs += [level, positions]
        target, logits = yield inputs
        target = target[..., lead:count] * (scale if gains is None else scale / gains[lead:])
        activations = _activations(logits[: count // hop + 1], np.abs(mixture).max(0), level, hop)
        own = activations[lead // hop : None if cut.is_final else count // hop]
        return target, np.moveaxis(own, 0, -1), cut.is_final

    network = told or in_passes(model.array_network(), passes, model.listens_to_mid)
    # The end of a live signal's chunk has heard nothing of what follows, so it soon gives way.
    samples, frames = (Joiner(quick_fade if context else cross_fade) for _ in range(2))
    cuts = chunking.cuts(signal, length, stride * hop, context or length)
    for target, activations, is_final in chunking.run(network, work, cuts):
        target = samples.add(target, None if is_final else stride * hop)
        activations = frames.add(activations, None if is_final else stride)
        yield Piece(_time_first(target), _time_first(activations))


def _in_turn(
    model: Any, signal: Iterable[Floats], all_stems: bool, passes: int
) -> Iterator[Piece[Floats]]:
    """Neither half of a `JointModel` hears the other's overlaps, so each works as it does alone."""
    unheard, separated = SampleQueue(), list[Floats]()
    hop, rate, audio_rate = model.hop, model.sample_rate, model.audio_format.rate
    of_separator, chunking = (_on_device(own, model) for own in model.chunkings)
    (length, stride), joiner = chunking.sizes(rate / hop), Joiner(switch)
    network = in_passes(
        lambda batch: (model.separate_array(batch, all_stems), np.zeros(len(batch))),
        passes,
        model.listens_to_mid,
    )

    def arriving() -> Iterator[Floats]:
        for block in signal:
            unheard.push(block.T.astype(np.float32))
            yield np.array(block, np.float32, order="C")

    def for_estimator() -> Iterator[Floats]:
        """Two columns: the target, and the mixture's envelope."""
        for stems in of_separator.apply(lambda batch: network(batch)[0], arriving(), audio_rate):
            separated.append(stems)
            envelope = np.sqrt(np.square(unheard.pop(stems.shape[-1])).mean(1))
            yield np.stack([folded(stems[0]), envelope], 1)

    def work(cut: Cut) -> Work[tuple[Floats, bool]]:
        (target, envelope), level = cut.samples, rms(cut.samples[1])
        audio = chunking.fill(target[:0], target, length * hop, rate)[0]
        (logits,) = yield [audio / (chunking.level or level)]
        frames = len(target) // hop + 1 if cut.is_final else length
        return _activations(logits[:frames], np.abs(envelope), level, hop), cut.is_final

    heard = resampled(for_estimator(), audio_rate, rate, lambda: unheard.total * rate // audio_rate)
    cuts = chunking.cuts((block.T for block, _ in heard), length * hop, stride * hop)
    for activations, is_final in chunking.run(lambda x: [model.estimate_array(x)], work, cuts):
        stems = np.concatenate(separated, -1)
        separated[:] = [stems[..., :0]]
        if not all_stems:
            stems = stems[0] if model.audio_format.channels else stems[0, 0]
        activations = joiner.add(activations.T, None if is_final else stride)
        yield Piece(_time_first(stems), _time_first(activations))


class SampleQueue:
    """Samples (samples, ...), first in, first out. `total` counts all that have come in."""

    def __init__(self) -> None:
        self._blocks, self.total = deque[Floats](), 0

    def __len__(self) -> int:
        return sum(map(len, self._blocks))

    def push(self, block: Floats) -> None:
        """Add samples at the end."""
        self._blocks.append(block)
        self.total += len(block)

    def pop(self, count: int) -> Floats:
        """Take that many from the start, once anything has been pushed."""
        taken = [self._blocks.popleft()]
        while self._blocks and sum(map(len, taken)) < count:
            taken.append(self._blocks.popleft())
        filled = [block for block in taken if len(block)]
        joined = filled[0] if len(filled) == 1 else np.concatenate(taken)
        self._blocks.appendleft(joined[count:])
        return joined[:count]


def blocks_of(audio: Floats) -> list[Floats]:
    """(samples, ...) in blocks like those of a file."""
    return np.split(audio, range(BLOCK_FRAMES, len(audio), BLOCK_FRAMES))


def resampler(
    source_rate: float, rate: int, channels: int = 1, is_live: bool = False
) -> Callable[[Floats, bool], Floats]:
    """A function of the next block, and whether it is the last, that shifts nothing in time.

    It holds some samples back, and fewer if it `is_live`.
    """
    if source_rate == rate:
        return lambda block, is_last: block
    stream = soxr.ResampleStream(source_rate, rate, channels, "float32", "LQ" if is_live else "HQ")
    return lambda block, is_last: stream.resample_chunk(np.ascontiguousarray(block), is_last)


def resampled(
    blocks: Iterable[Floats],
    source_rate: float,
    rate: int,
    due: Callable[[], int] | None = None,
    is_live: bool = False,
) -> Iterator[tuple[Floats, bool]]:
    """Each block (samples, channels) at the new rate, then the rest, and whether it is that.

    The whole has at least one sample, and is cut or padded to the number that is `due`.
    """
    convert, given = None, 0
    for block in blocks:
        convert = convert or resampler(source_rate, rate, block.shape[1], is_live)
        ready = convert(block, False)[: due and max(due(), 1) - given]
        given += len(ready)
        yield ready, False
    assert convert, "there are no blocks"
    rest = convert(block[:0], True)
    missing = max(due() if due else given + len(rest), 1) - given
    yield np.pad(rest[:missing], ((0, max(missing - len(rest), 0)), (0, 0))), True


def _activations(logits: Floats, envelope: Floats, level: float, hop: int) -> Floats:
    peaks = np.pad(envelope, (hop // 2, hop))[: len(logits) * hop].reshape(-1, hop).max(1)
    audible = (peaks > _SILENT_SHARE * level).reshape(-1, *[1] * (logits.ndim - 1))
    return np.asarray(audible / (1 + np.exp(-logits.clip(-80, 80))))


def _time_first(values: Floats) -> Floats:
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))
