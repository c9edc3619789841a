"""Stems and pitch of audio that is still arriving, within a stated delay."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from majl_plugins.audio.channels import MOST_CHANNELS, check_limits
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.inference.chunking import Chunking
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import SongStream, checked_audio, checked_rate, ready_model
from majl_plugins.inference.task import Decoder

_LEAST_DELAY, _MOST_DELAY = 0.3, 30
# Of the delay, what whole frames and the way back to the song's channels may take.
_RESERVED_SECONDS = 0.09
_SHORTEST_CHUNK = 0.1
_STRIDE_SHARE = 0.4
_CONTEXT_SECONDS = 2.2


class StreamPiece(NamedTuple):
    """The next stretch of a stream's results. Either part may be empty.

    Args:
        stems: Each stem's next samples, shaped as the blocks are. They add up to the input.
        curves: The next frames of each source's pitch, with times from the stream's start.
    """

    stems: dict[str, Floats]
    curves: dict[str, PitchCurve]


class _Frames(Decoder):
    """Keeps a source's pitch until it is taken. It also stands for `all` sources' decoders."""

    def __init__(self, model: MelodyInfo, others: Sequence[MelodyInfo] = ()) -> None:
        self.model, self._taken, self._waiting = model, 0, [np.zeros((2, 0))]
        self.all: list[_Frames] = [self, *map(_Frames, others)]

    def of_member(self, index: int) -> Decoder:
        return self.all[index] if self.all[index].model.gives_pitch else Decoder()

    def add(self, target: Floats, activations: Floats) -> None:
        grid, peaks = self.model.grid, activations.max(-1)
        hz = grid.on_arrays(grid.refine, activations, activations.argmax(-1))
        self._waiting.append(np.stack([hz * (peaks >= grid.voicing_threshold), peaks]))

    def take(self) -> PitchCurve:
        (hz, peaks), self._waiting = np.concatenate(self._waiting, 1), self._waiting[:1]
        frames, self._taken = self._taken + np.arange(len(hz)), self._taken + len(hz)
        return PitchCurve(frames * self.model.hop / self.model.sample_rate, hz, peaks)


def separate_stream(
    blocks: Iterable[ArrayLike],
    rate: int,
    model: ModelSource = None,
    *,
    delay: float = 0.5,
    stems: str | Sequence[str] = (),
) -> Iterator[StreamPiece]:
    """Separate audio as it arrives, from a microphone or a network, say.

    Args:
        blocks: The audio, in blocks of any lengths, each (samples,) or (samples, channels). For
            blocks that a callback puts in a queue, give `iter(queue.get, None)`. One array of
            such a shape is taken as the only block.
        rate: Its rate in Hz.
        model: A model that gives stems or pitch, its name or path, or None for the shipped weights.
        delay: In seconds, from 0.3 to 30. A sample's results are given before any block is asked
            for that starts so much later. A longer delay gives cleaner stems for less work.
        stems: The sources to give, as `--stems` names them.

    Yields:
        Pieces that together are as long as the input.

    Example:
        >>> pieces = separate_stream([np.zeros(1600)] * 5, 16000)
        >>> sum(len(piece.stems["vocals"]) for piece in pieces)
        8000
    """
    if not _LEAST_DELAY <= delay <= _MOST_DELAY:
        raise MajlError(f"The delay must be from {_LEAST_DELAY} to {_MOST_DELAY} s, not {delay}.")
    options, rate = Options(stems=stems), checked_rate(rate)
    model = ready_model(model, options)
    members = [member for member in model.each_target if isinstance(member, MelodyInfo)]
    if not members or any(member.runs_in_turn or member.oracle for member in members):
        raise MajlError(
            "A stream needs a model of stems or pitch whose halves ask for no chunks of their own."
        )
    check_limits(rate, 1)
    rates = {member.audio_format.rate for member in members}
    reserved = _RESERVED_SECONDS + max(_held(rate, own) + _held(own, rate) for own in rates)
    if (seconds := delay - reserved) < _SHORTEST_CHUNK:
        least = reserved + _SHORTEST_CHUNK + 0.005
        raise MajlError(f"At {rate} Hz, this model needs a delay of {least:.2f} s or more.")
    chunking = Chunking(seconds, seconds * (1 - _STRIDE_SHARE), context=_CONTEXT_SECONDS)
    # Going through a whole song's array would take its rows or its channels for mono blocks.
    shape = getattr(blocks, "shape", ())
    if len(shape) == 1 or (len(shape) == 2 and min(shape) <= MOST_CHANNELS):
        blocks = [checked_audio(np.asarray(blocks))]
    return _pieces(blocks, rate, model, _Frames(members[0], members[1:]), chunking)


def _held(source_rate: int, rate: int) -> float:
    """The most seconds that a resampler keeps back."""
    convert, block = resampler(source_rate, rate, is_live=True), np.zeros(source_rate // 500, "f")
    given = np.cumsum([len(convert(block, False)) for _ in range(500)])
    return float((np.arange(1, 501) * len(block) / source_rate - given / rate).max())


def _pieces(
    blocks: Iterable[ArrayLike], rate: int, model: ModelInfo, frames: _Frames, chunking: Chunking
) -> Iterator[StreamPiece]:
    arriving = (checked_audio(block) for block in blocks if np.size(block))
    if (first := next(arriving, None)) is None:
        return
    shape = first.shape[1:]

    def as_table(block: Floats) -> Floats:
        if block.shape[1:] != shape:
            raise MajlError(f"A block of shape {block.shape} follows one of {first.shape}.")
        return block.reshape(len(block), -1)

    stream = SongStream(model, rate, first[0].size, Options(), (), chunking, frames)
    for mixture, stems in stream.stems(map(as_table, chain([first], arriving))):
        signals = [signal.reshape(-1, *shape) for signal in (*stems, mixture - sum(stems))]
        curves = {own.model.target: own.take() for own in frames.all if own.model.gives_pitch}
        yield StreamPiece(dict(zip(model.stems, signals, strict=False)), curves)
