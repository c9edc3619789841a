"""One song through the model: blocks in, blocks of stems out, and the melody at the end."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import soxr

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.inference.chunks import Piece, stream_model
from majl_plugins.inference.loudness import LoudnessMeter
from majl_plugins.inference.note_decoding import decode_notes
from majl_plugins.inference.options import Options
from majl_plugins.inference.pitch_tracking import PitchTracker
from majl_plugins.inference.widening import Widener
from majl_plugins.io.audio_reader import downmix

RATES = range(4000, 384001)
MOST_CHANNELS = 32


class SongStream:
    """Holds about one chunk of audio at a time, whatever the song's length."""

    def __init__(self, model: JointModel, rate: int, channels: int, options: Options) -> None:
        if rate not in RATES or not 1 <= channels <= MOST_CHANNELS:
            raise MajlError(
                f"{channels} channel(s) at {rate} Hz is past the limits of {MOST_CHANNELS} "
                f"channels and {RATES[0]} to {RATES[-1]} Hz."
            )
        self._model, self._rate = model, rate
        self._tracker = PitchTracker(model.grid, model.hop / model.sample_rate, options)
        band_hz = min(model.sample_rate, model.separator.sample_rate) / 2
        self._widener = Widener(rate, channels, band_hz)
        self._unanswered = _Queue(channels)
        self._unwritten = _Queue(channels)
        self._meter = LoudnessMeter(model.sample_rate, model.hop)

    def stems(self, blocks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
        """Yield the mixture and its vocals, both (samples, channels), to the input's length."""
        restore = resampler(self._model.sample_rate, self._rate)
        spare = np.zeros(0, np.float32)
        for piece in stream_model(self._model, self._for_model(blocks)):
            self._listen(piece)
            voice = np.concatenate([spare, restore(piece.target.numpy(), False)])
            voice, spare = np.split(voice, [min(len(voice), len(self._unanswered))])
            yield self._widen(voice, is_last=False)
        rest, missing = np.concatenate([spare, restore(spare[:0], True)]), len(self._unanswered)
        yield self._widen(np.pad(rest[:missing], (0, max(missing - len(rest), 0))), is_last=True)

    def melody(self) -> tuple[PitchCurve, Floats, list[Note]]:
        """After `stems`: the pitch curve, the voice's loudness in dB per frame, and the notes."""
        curve = self._tracker.finish()
        loudness = self._meter.finish(len(curve.times))
        return curve, loudness, decode_notes(curve, loudness)

    def _for_model(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        convert, count = resampler(self._rate, self._model.sample_rate), 0
        for block in blocks:
            self._unanswered.push(block)
            self._unwritten.push(block)
            mono = convert(downmix(block), False)
            count += len(mono)
            yield mono
        rest = convert(np.zeros(0, np.float32), True)
        # Input shorter than one of the model's samples still gets a frame.
        yield rest if count + len(rest) else np.zeros(1, np.float32)

    def _listen(self, piece: Piece) -> None:
        if not (piece.target.isfinite().all() and piece.activations.isfinite().all()):
            raise MajlError("the model's output is not finite.")
        self._tracker.add(piece.activations)
        self._meter.add(piece.target.numpy())

    def _widen(self, voice: Floats, is_last: bool) -> tuple[Floats, Floats]:
        vocals = self._widener.process(self._unanswered.pop(len(voice)), voice, is_last)
        return self._unwritten.pop(len(vocals)), vocals


def resampler(source_rate: int, rate: int, channels: int = 1) -> Callable[[Floats, bool], Floats]:
    """A function of the next block, and whether it is the last, that adds no delay."""
    if source_rate == rate:
        return lambda block, is_last: block
    stream = soxr.ResampleStream(source_rate, rate, channels, dtype="float32")
    return lambda block, is_last: stream.resample_chunk(np.ascontiguousarray(block), is_last)


class _Queue:
    """Samples (samples, channels), first in, first out."""

    def __init__(self, channels: int) -> None:
        self._blocks: list[Floats] = [np.zeros((0, channels), np.float32)]

    def __len__(self) -> int:
        return sum(map(len, self._blocks))

    def push(self, block: Floats) -> None:
        self._blocks.append(block)

    def pop(self, count: int) -> Floats:
        joined = np.concatenate(self._blocks)
        self._blocks = [joined[count:]]
        return joined[:count]
