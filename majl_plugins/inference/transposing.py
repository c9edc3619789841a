"""A song in another key and at another speed: its stems, and what was found in it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Transcription

# The library takes a whole song at once. This many samples, before and after, fit in memory.
MOST_SAMPLES = 400_000_000
# Without this much silence after it, a song's end would fade.
_TAIL_SECONDS = 0.15
_BLOCK_FRAMES = 1 << 16


def longest_seconds(rate: int, channels: int, options: Options) -> int:
    """How long a song may be whose stems have this many channels in all."""
    stretch = 2 ** (options.transpose / 12) / options.speed
    return int(MOST_SAMPLES / (rate * channels * (1 + stretch)))


def too_long(seconds: int) -> MajlError:
    """The error for a song past `longest_seconds`."""
    return MajlError(
        f"with these stems, --transpose and --speed take at most {seconds // 60} min "
        f"{seconds % 60} s of a song. Cut it, or ask for fewer stems."
    )


def transposed_audio(
    blocks: list[Floats], rate: int, semitones: float, speed: float
) -> Iterator[Floats]:
    """Blocks (samples, channels) that last 1 / `speed` as long. It empties the list to save memory.

    All channels keep their phases relative to each other.
    """
    from python_stretch import Signalsmith

    ratio, channels = 2 ** (semitones / 12), blocks[0].shape[1]
    missing = round(sum(map(len, blocks)) / speed) or 1
    blocks.append(np.zeros((round(_TAIL_SECONDS * rate), channels), np.float32))
    whole = np.empty((channels, sum(map(len, blocks))), np.float32)
    np.concatenate([block.T for block in blocks], axis=1, out=whole)
    blocks.clear()
    # The library's own transposing puts a bass out of tune. Stretching and resampling does not.
    if speed != ratio:
        stretcher = Signalsmith.Stretch(seed=0)
        stretcher.preset(channels, rate)
        stretcher.setTimeFactor(speed / ratio)
        whole = np.asarray(stretcher.process(whole))
    convert = resampler(rate * ratio, rate, channels)
    for start in range(0, whole.shape[1], _BLOCK_FRAMES):
        end = start + _BLOCK_FRAMES
        block = convert(whole[:, start:end].T, end >= whole.shape[1])[:missing]
        missing -= len(block)
        yield block


def transposed_stems(
    pieces: Iterable[tuple[Floats, list[Floats]]], rate: int, options: Options
) -> Iterator[tuple[Floats, list[Floats]]]:
    """Pieces of the mixture and all stems but the last, as `SongStream` gives them.

    The pieces are empty until the whole song has come, so that the caller can still stop it.
    """
    blocks, length, count = [], 0, 0
    for mixture, stems in pieces:
        # As channels of one sound, the stems keep their phases, and so add up to one song.
        blocks.append(np.concatenate([*stems, mixture - sum(stems)], axis=1))
        length, count = length + len(mixture), len(stems) + 1
        if length > rate * (most := longest_seconds(rate, blocks[0].shape[1], options)):
            raise too_long(most)
        yield mixture[:0], [stem[:0] for stem in stems]
    for block in transposed_audio(blocks, rate, options.transpose, options.speed):
        stems = np.split(block, count, axis=1)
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
