"""A song in another key and at another speed: its stems, and what was found in it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.core.arrays import Floats
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.inference.chunking import Chunking, extended
from majl_plugins.inference.chunks import blocks_of, resampled
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Transcription

# The library keeps nothing from one call to the next, so a song is stretched in segments.
# It also holds Python's lock, so with longer ones the network would stand still meanwhile.
_SEGMENT_SECONDS = 10
# In seconds of stretched audio: what two segments share, and the middle of it, where they join.
_SHARED_SECONDS, _JOIN_SECONDS = 0.8, 0.2
_FRAME_SECONDS = 0.09
# Without this much silence after it, a song's end would fade.
_TAIL_SECONDS = 0.15
# Up to here the library's quicker preset keeps levels and pitches as well. Beyond, tones fade.
_MOST_QUICK_FACTOR = 1.5


def transposed_audio(
    blocks: Iterable[Floats], rate: int, semitones: float, speed: float
) -> Iterator[Floats]:
    """Blocks (samples, channels) that last 1 / `speed` as long.

    All channels keep their phases relative to each other.
    """
    ratio, heard = 2 ** (semitones / 12), 0

    def signal() -> Iterator[Floats]:
        nonlocal heard
        for block in blocks:
            heard += len(block)
            yield block.T
        yield np.zeros((block.shape[1], round(_TAIL_SECONDS * rate)), np.float32)

    # The library's own transposing puts a bass out of tune. Stretching and resampling does not.
    segments = _stretched(signal(), rate, ratio / speed)
    stretched = (block for segment in segments for block in blocks_of(segment.T))
    return (x for x, _ in resampled(stretched, rate * ratio, rate, lambda: round(heard / speed)))


def _stretched(signal: Iterable[Floats], rate: int, factor: float) -> Iterator[Floats]:
    """Segments (channels, samples) that last `factor` times as long."""
    from python_stretch import Signalsmith

    chunking = Chunking(_SEGMENT_SECONDS, _SHARED_SECONDS / min(factor, 1))
    length, stride = chunking.sizes(rate)
    shared = np.zeros((0, 0), np.float32)
    for cut in chunking.cuts(signal, length, stride):
        segment = np.array(cut.samples, np.float32, order="C")
        if factor != 1:
            stretcher = Signalsmith.Stretch(seed=0)
            stretcher.preset(len(segment), rate, cheaper=factor <= _MOST_QUICK_FACTOR)
            stretcher.setTimeFactor(1 / factor)
            segment = np.array(stretcher.process(segment))
            if count := min(shared.shape[1], segment.shape[1]):
                segment[:, :count] = _joined(shared[:, :count], segment[:, :count], rate)
        step = round((cut.start + stride) * factor) - round(cut.start * factor)
        shared = segment[:, step:].copy()
        yield segment if cut.is_final else segment[:, :step]


def _joined(old: Floats, new: Floats, rate: int) -> Floats:
    """From one stretching of some audio to another, whose partials have other phases.

    In a plain cross-fade they would cancel. Here each one turns from its old phase to its new one.
    """
    hop, count = round(_FRAME_SECONDS * rate / 4), old.shape[1]
    window = np.hanning(4 * hop + 1)[:-1].astype(np.float32)
    padded = extended(np.stack([old, new]), 4 * hop, 4 * hop)
    before, after = np.fft.rfft(sliding_window_view(padded, 4 * hop, -1)[:, :, ::hop] * window)
    middles = (np.arange(before.shape[1])[:, None] - 2) * hop
    share = np.clip((middles - count / 2) / (_JOIN_SECONDS * rate) + 0.5, 0, 1)
    turn = np.angle((after * before.conj() * share * (1 - share)).sum((0, 1)))
    mixed = ((1 - share) * before + share * after * np.exp(-1j * turn)) * np.exp(1j * share * turn)
    # Noise has no phase to follow, and would dip.
    powers = [np.square(np.abs(spectra)).sum(0) + 1e-20 for spectra in (before, after, mixed)]
    mixed *= np.sqrt(((1 - share) * powers[0] + share * powers[1]) / powers[2]).clip(max=2)
    total = np.zeros_like(padded[0])
    for index, frame in enumerate(np.moveaxis(np.fft.irfft(mixed) * window, 1, 0)):
        total[:, index * hop : (index + 4) * hop] += frame
    # The squares of four overlapping windows add up to 1.5.
    return total[:, 4 * hop : 4 * hop + count] / 1.5


def transposed_stems(
    pieces: Iterable[tuple[Floats, list[Floats]]], channels: int, rate: int, options: Options
) -> Iterator[tuple[Floats, list[Floats]]]:
    """Pieces of the mixture and all stems but the last, as `SongStream` gives them."""
    # As channels of one sound, the stems keep their phases, and so add up to one song.
    blocks = (np.concatenate([*stems, mixture - sum(stems)], 1) for mixture, stems in pieces)
    for block in transposed_audio(blocks, rate, options.transpose, options.speed):
        stems = np.split(block, block.shape[1] // channels, axis=1)
        yield np.sum(stems, axis=0), stems[:-1]


def transposed(found: Transcription, options: Options) -> Transcription:
    """The curves, notes, beats and key of the changed song. A task's `extras` stay as they are."""
    ratio, speed = 2 ** (options.transpose / 12), options.speed
    # Notes stay on their keys, and a fraction of a semitone moves the tuning.
    keys = round(options.transpose)

    def moved(curve: PitchCurve) -> PitchCurve:
        return replace(curve, times=curve.times / speed, frequencies=curve.frequencies * ratio)

    def played(note: Note) -> Note:
        return Note(note.onset / speed, note.offset / speed, note.pitch + keys, note.velocity)

    changed = replace(
        found,
        parts={name: list(map(played, notes)) for name, notes in found.parts.items()},
        curve=found.curve and moved(found.curve),
        curves={name: moved(curve) for name, curve in found.curves.items()},
        pitches=None if found.pitches is None else found.pitches * ratio,
        tuning=found.tuning * 2 ** ((options.transpose - keys) / 12),
        tempo=found.tempo and replace(found.tempo, beats=found.tempo.beats / speed),
        seconds=found.seconds / speed,
        key=found.key and found.key.transposed(keys),
        transposed_by=options.transpose,
        speed=speed,
        words=[word.at_speed(speed) for word in found.words],
        key_changes=tuple((time / speed, key.transposed(keys)) for time, key in found.key_changes),
    )
    if speed == 1 or options.step_ms or not found.curve or len(found.curve.times) < 2:
        return changed
    return changed.at_step(1000 * float(found.curve.times[1]))
