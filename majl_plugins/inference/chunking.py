"""The one chunker: cutting a long signal up as a network wants it, and joining the answers."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, islice
from typing import NamedTuple

import numpy as np

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.inference.side_by_side import Result, Work, in_one_batch, in_order

# From a batch of chunks, scaled to the level that the network wants, to their outputs.
Network = Callable[[Floats], Floats]
# A batch waits in the main memory too, however much the device has.
_MOST_BATCH_SECONDS = 100


class Cut(NamedTuple):
    """A chunk's `samples` from position `start` of the signal, and those that came `before`.

    At least `remaining` samples follow from its start, and no other chunk follows a final one.
    """

    start: int
    before: Floats
    samples: Floats
    remaining: int
    is_final: bool


@dataclass(frozen=True)
class Chunking:
    """Chunks of `seconds`, of which each shares `overlap` seconds with the next.

    A chunk is scaled so that its mixture has a level of 1. With a `level`, it is divided by that
    number instead, so a network that multiplies by it hears the song as it was recorded.
    With `mirrors_end`, the last chunk is mirrored up to a whole second, and follows its `lead_in`.
    The network also hears `context` seconds before each chunk. Signals are (..., samples).
    It takes up to `batch` chunks at once, and so many `workers` call it.
    """

    seconds: float = 12.0
    overlap: float = 1.0
    level: float | None = None
    mirrors_end: bool = True
    context: float = 0.0
    batch: int = 1
    workers: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.overlap < self.seconds:
            raise ValueError("a chunk must be longer than its overlap")

    def sizes(self, rate: float) -> tuple[int, int]:
        """A chunk's length, and the step to the next one, at that many values a second."""
        length = max(round(self.seconds * rate), 1)
        return length, max(length - round(self.overlap * rate), 1)

    def is_final(self, remaining: int, length: int, stride: int) -> bool:
        """Whether a chunk that starts so far before the signal's end is the last."""
        return remaining <= length

    def fill(self, before: Floats, chunk: Floats, length: int, rate: int) -> tuple[Floats, int]:
        """What the network hears of a chunk that the end cuts short, and where that starts in it.

        `before` is the audio that leads up to it.
        """
        if not self.mirrors_end:
            return chunk, 0
        count = chunk.shape[-1]
        lead, missing = lead_in(before, count, length, rate), min(-count % rate, length - count)
        return extended(np.concatenate([lead, chunk], -1), 0, missing, "reflect"), lead.shape[-1]

    def weights(self, length: int, is_first: bool, reaches_end: bool) -> Floats | None:
        """How much each sample of a chunk counts where chunks overlap. None is a cross-fade."""
        return None

    def cuts(
        self, blocks: Iterable[Floats], length: int, stride: int, kept: int = 0
    ) -> Iterator[Cut]:
        """The chunks of a signal that arrives in blocks, each with up to `kept` earlier samples."""
        held, start, offset, remaining = list[Floats](), 0, 0, 0
        for block in chain(blocks, [None]):
            if block is not None:
                held.append(block)
                remaining += block.shape[-1]
            while remaining > (0 if block is None else length):
                audio = held[0] if len(held) == 1 else np.concatenate(held, -1)
                before, chunk = audio[..., :offset], audio[..., offset : offset + length]
                is_final = self.is_final(remaining, length, stride)
                dropped = max(offset + stride - kept, 0)
                held, offset = [audio[..., dropped:]], offset + stride - dropped
                yield Cut(start, before, chunk, remaining, is_final)
                start, remaining = start + stride, 0 if is_final else remaining - stride

    def run(
        self,
        network: Callable[..., Sequence[Floats]],
        work: Callable[[Cut], Work[Result]],
        cuts: Iterable[Cut],
    ) -> Iterator[Result]:
        """The result of the `work` on each cut. Neighbours of one length share a batch."""
        size = min(self.batch, math.ceil(_MOST_BATCH_SECONDS / self.seconds))

        def batches() -> Iterator[list[Work[Result]]]:
            for _, alike in groupby(cuts, lambda cut: cut.samples.shape):
                while works := list(map(work, islice(alike, size))):
                    yield works

        for results in in_order(partial(in_one_batch, network), batches(), self.workers):
            yield from results

    def apply(self, network: Network, blocks: Iterable[Floats], rate: int) -> Iterator[Floats]:
        """The network's output for a signal that arrives in blocks, as long as that signal."""
        (length, stride), joiner = self.sizes(rate), Joiner()

        def work(cut: Cut) -> Work[tuple[Floats, Cut]]:
            audio, start = self.fill(cut.before, cut.samples, length, rate)
            end = start + cut.samples.shape[-1]
            heard = audio[..., :end] if self.mirrors_end else audio
            level = self.level or rms(np.ascontiguousarray(heard), np.float32)
            (output,) = yield [audio / level]
            return output[..., start:end] * level, cut

        cuts = self.cuts(blocks, length, stride, length)
        for output, cut in self.run(lambda batch: [network(batch)], work, cuts):
            weights = self.weights(length, cut.start == 0, cut.remaining <= length)
            yield joiner.add(output, None if cut.is_final else stride, weights)


def lead_in(before: Floats, count: int, length: int, step: int) -> Floats:
    """The end of `before` that brings a chunk of `count` samples, in whole steps, up to `length`.

    In a short chunk on its own, a network takes the end of a held note for an instrument.
    """
    room = max(length - step * math.ceil(count / step), 0)
    return before[..., max(before.shape[-1] - room, 0) :]


def cross_fade(count: int) -> Floats:
    """The newer chunk's share over an overlap of `count` values."""
    return np.sin((np.arange(count, dtype=np.float32) + 0.5) * (np.pi / 2 / count)) ** 2


def quick_fade(count: int) -> Floats:
    """As `cross_fade`, within the first eighth of the overlap."""
    return np.pad(cross_fade(-(-count // 8)), (0, count + -count // 8), constant_values=1)


def switch(count: int) -> Floats:
    """In place of `cross_fade`: the newer chunk takes over in the middle of the overlap."""
    return (np.arange(count) >= count // 2).astype(np.float32)


class Joiner:
    """Joins the outputs (..., time) of consecutive chunks. `rise` blends those without weights."""

    def __init__(self, rise: Callable[[int], Floats] = cross_fade) -> None:
        self._rise = rise
        self._tail = self._weight = np.zeros(0, np.float32)

    def add(self, output: Floats, stride: int | None, weights: Floats | None = None) -> Floats:
        """What is final once the next chunk starts `stride` later, or all if none follows."""
        output, shared = np.array(output), min(self._tail.shape[-1], output.shape[-1])
        if weights is not None:
            total = weights[: output.shape[-1]].astype(np.float32)
            total[:shared] += self._weight[:shared]
            self._weight = total[stride:]
        if shared:
            share = self._rise(shared) if weights is None else weights[:shared] / total[:shared]
            old = self._tail[..., :shared]
            output[..., :shared] = old + share * (output[..., :shared] - old)
        self._tail = output[..., stride:]
        return output[..., :stride]


def extended(signal: Floats, before: int, after: int, mode: str = "constant") -> Floats:
    """With zeros at either end of the last axis, or with its reflections for `reflect`."""
    if not before and not after:
        return signal
    widths = [(0, 0)] * (signal.ndim - 1) + [(before, after)]
    return np.pad(signal, widths, "reflect" if mode == "reflect" else "constant")
