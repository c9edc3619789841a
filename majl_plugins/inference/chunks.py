"""Audio of any length through a model: both halves on each chunk, or one after the other."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import soxr

from majl_plugins.core.arrays import Floats, folded, rms
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import ArrayNetwork, ModelInfo
from majl_plugins.inference.chunking import (
    ChunkCutter,
    Chunking,
    Cut,
    Joiner,
    cross_fade,
    extended,
    from_share,
    lead_in,
    quick_fade,
)
from majl_plugins.inference.levelling import levelling_gains
from majl_plugins.inference.passes import in_passes
from majl_plugins.inference.side_by_side import in_order, network_workers

# PyTorch caches kernels for each input length, so unrounded clips would make memory grow with them.
LENGTH_STEP_FRAMES = 50
# A frame this far below its chunk's level (-80 dB) is silence, whatever the model says.
_SILENT_SHARE = 1e-4

_Values = TypeVar("_Values")
# From a chunk's level and its samples' positions in the song to the network that hears it.
NetworkForChunk = Callable[[float, range], ArrayNetwork]


class Piece(NamedTuple, Generic[_Values]):
    """Consecutive samples of the target, and activations (frames, ...) for the same stretch.

    Samples come first, then any axis of sources, then any axis of channels.
    """

    target: _Values
    activations: _Values


class Cascade(Protocol):
    """A model that `runs_in_turn`, as functions of arrays with a level near 1."""

    @property
    def grid(self) -> PitchGrid:
        """The bins of its logits."""

    @property
    def chunkings(self) -> tuple[Chunking, Chunking]:
        """How its separator and its estimator each want a song cut."""

    def separate_array(self, mixture: Floats, all_stems: bool) -> Floats:
        """From (channels, samples) to (stems, channels, samples)."""

    def estimate_array(self, target: Floats) -> Floats:
        """From (samples,) on the model's clock to logits (frames, bins)."""


def stream_model(
    model: ModelInfo,
    blocks: Iterable[Floats],
    network_for: NetworkForChunk | None = None,
    all_stems: bool = False,
    passes: int = 1,
    chunking: Chunking | None = None,
) -> Iterator[Piece[Floats]]:
    """Yield pieces that together hold `samples` samples and `samples // hop + 1` frames.

    Blocks are (samples,) or (samples, channels), in the model's `audio_format`. `network_for` and
    `chunking` take the place of the model's own. With `all_stems`, a model that has further ones
    gives (samples, stems, channels), without the last stem. The target is the mean of `passes`.
    """
    signal = (block.reshape(len(block), -1).T for block in blocks if len(block))
    wants_all = all_stems and model.all_stems != model.stems
    if network_for is None and (model.runs_in_turn or wants_all):
        return _in_turn(model, signal, wants_all, passes)
    # A predictor that is handed the truth needs the chunk as it is.
    levels = network_for is None and model.task_name == "melody" and bool(model.stems)
    if network_for is None:
        network = in_passes(model.array_network(), passes, model.listens_to_mid)
        network_for = lambda level, span: network  # noqa: E731
    return _together(model, signal, network_for, chunking or Chunking(*model.chunk_seconds), levels)


def _together(
    model: ModelInfo,
    signal: Iterable[Floats],
    network_for: NetworkForChunk,
    chunking: Chunking,
    levels: bool,
) -> Iterator[Piece[Floats]]:
    hop, per_second = model.audio_format.hop, model.sample_rate / model.hop
    overlap = max(round(chunking.overlap * per_second), 1)
    stride = max(round((chunking.seconds - chunking.overlap) * per_second), 1)
    context = round(chunking.context * per_second) * hop
    length, step = (stride + overlap) * hop, LENGTH_STEP_FRAMES * hop

    def run(cut: Cut) -> tuple[Floats, Floats, bool]:
        before = cut.before if context else lead_in(cut.before, cut.samples.shape[-1], length, step)
        lead, parts = before.shape[-1], [before, cut.samples]
        mixture = np.ascontiguousarray(np.concatenate(parts, -1), np.float32)
        count, level = mixture.shape[-1], rms(mixture, np.float32)
        gains = levelling_gains(mixture, model.audio_format.rate) if levels else None
        heard = mixture if gains is None else mixture * gains
        scale = level if gains is None else rms(heard, np.float32)
        # Mirrored, because music that stops dead makes its last moments sound like a voice.
        audio = extended(heard, 0, -count % step, "reflect")
        span = range(cut.start - lead, cut.start - lead + count)
        target, logits = network_for(level, span)(audio / scale)
        target = target[..., lead:count] * (scale if gains is None else scale / gains[lead:])
        frames = count // hop + 1
        activations = _activations(logits[:frames], np.abs(mixture).max(0), level, hop)
        own = activations[lead // hop : frames if cut.is_final else -1]
        return target, np.moveaxis(own, 0, -1), cut.is_final

    # The end of a live signal's chunk has heard nothing of what follows, so it soon gives way.
    samples, frames = (Joiner(quick_fade if context else cross_fade) for _ in range(2))
    cuts = ChunkCutter(chunking, length, stride * hop, context or length).all(signal)
    # A live signal's answer cannot wait for the chunks that follow it.
    workers = 1 if context else network_workers(model)
    for target, activations, is_final in in_order(run, cuts, workers):
        target = samples.add(target, None if is_final else stride * hop)
        activations = frames.add(activations, None if is_final else stride)
        yield Piece(_time_first(target), _time_first(activations))


def _in_turn(
    model: ModelInfo, signal: Iterable[Floats], all_stems: bool, passes: int
) -> Iterator[Piece[Floats]]:
    """Neither half hears the other's overlaps, so each gives what it would give alone."""
    follower, pieces = PitchFollower(model), separate_in_turn(model, signal, all_stems, passes)
    piece = next(pieces, None)
    while piece is not None:
        (mixture, stems), piece = piece, next(pieces, None)
        activations = follower.add(mixture, stems[0])
        if piece is None:
            activations = np.concatenate([activations, follower.finish()])
        target = stems if all_stems else stems[0]
        target = target if model.audio_format.channels or all_stems else target[0]
        yield Piece(_time_first(target), activations)


def separate_in_turn(
    model: ModelInfo, signal: Iterable[Floats], all_stems: bool = False, passes: int = 1
) -> Iterator[tuple[Floats, Floats]]:
    """Consecutive stretches of the mixture (channels, samples), and of the stems in it.

    Those are (stems, channels, samples): the target alone, or all but the last of `all_stems`.
    """
    cascade, heard = cast(Cascade, model), deque[Floats]()
    chunking = cascade.chunkings[0]

    def arriving() -> Iterator[Floats]:
        for block in signal:
            heard.append(np.array(block, np.float32, order="C"))
            yield heard[-1]

    separate = in_passes(
        lambda audio: (cascade.separate_array(audio, all_stems), np.zeros(0)),
        passes,
        model.listens_to_mid,
    )

    for stems in chunking.apply(
        lambda chunk: separate(chunk)[0], arriving(), model.audio_format.rate
    ):
        mixture, rest = np.split(np.concatenate(heard, -1), [stems.shape[-1]], -1)
        heard.clear()
        heard.append(rest)
        yield mixture, stems


class PitchFollower:
    """Runs the estimator on a stream of the target. Of each overlap, either chunk gives half."""

    def __init__(self, model: ModelInfo) -> None:
        self._model, self._cascade = model, cast(Cascade, model)
        self._chunking, self._joiner = self._cascade.chunkings[1], Joiner(from_share(0.5))
        self._length, self._stride = self._chunking.sizes(model.sample_rate / model.hop)
        self._cutter = ChunkCutter(
            self._chunking, self._length * model.hop, self._stride * model.hop
        )
        self._convert = resampler(model.audio_format.rate, model.sample_rate, 2)
        self._received = self._converted = 0

    def add(self, mixture: Floats, target: Floats) -> Floats:
        """Take the next (channels, samples) of both; return the activations that are final."""
        envelope = np.sqrt(np.square(mixture).mean(0))
        rows = self._convert(np.stack([folded(target), envelope], 1), False)
        self._received += mixture.shape[-1]
        self._converted += len(rows)
        return self._run(self._cutter.add(rows.T))

    def finish(self) -> Floats:
        """The remaining activations."""
        samples = self._received * self._model.sample_rate // self._model.audio_format.rate
        missing = max(max(samples, 1) - self._converted, 0)
        rest = self._convert(np.zeros((0, 2), np.float32), True)[:missing].T
        return self._run(self._cutter.all([extended(rest, 0, missing - rest.shape[-1])]))

    def _run(self, cuts: Iterable[Cut]) -> Floats:
        hop, rate, chunking = self._model.hop, self._model.sample_rate, self._chunking
        found: list[Floats] = [np.zeros((0, self._cascade.grid.bins), np.float32)]
        for cut in cuts:
            (target, envelope), level = cut.samples, rms(cut.samples[1])
            audio = chunking.fill(target[:0], target, self._length * hop, rate)[0]
            logits = self._cascade.estimate_array(audio / (chunking.level or level))
            frames = len(target) // hop + 1 if cut.is_final else self._length
            activations = _activations(logits[:frames], np.abs(envelope), level, hop)
            found.append(self._joiner.add(activations.T, None if cut.is_final else self._stride).T)
        return np.concatenate(found)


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


def _activations(logits: Floats, envelope: Floats, level: float, hop: int) -> Floats:
    peaks = np.pad(envelope, (hop // 2, hop))[: len(logits) * hop].reshape(-1, hop).max(1)
    audible = (peaks > _SILENT_SHARE * level).reshape(-1, *[1] * (logits.ndim - 1))
    return np.asarray(audible / (1 + np.exp(-logits.clip(-80, 80))))


def _time_first(values: Floats) -> Floats:
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))
