"""Writing audio in blocks, as WAV, FLAC or MP3."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from errno import EIO, ENOSPC
from pathlib import Path

import numpy as np
import soundfile

from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import Floats

# Float WAV never clips, and holds 24-bit samples exactly.
FORMATS = {"wav": "FLOAT", "flac": "PCM_24", "mp3": "MPEG_LAYER_III"}
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_MOST_CHANNELS = {"flac": 8, "mp3": 2}
_LARGEST_WAV_BYTES = 4_000_000_000
_FULL_SCALE = 1 - 2.0**-23


def check_format(source: Path, audio_format: str, rate: int, channels: int) -> None:
    """Refuse a format that cannot keep the input's rate and channels."""
    too_wide = channels > _MOST_CHANNELS.get(audio_format, channels)
    if too_wide or (audio_format == "mp3" and rate not in _MP3_RATES):
        raise MajlError(
            f"{source}: {audio_format.upper()} cannot hold {channels} channel(s) at {rate} Hz. "
            "Use --format wav."
        )


def within_full_scale(stem: Floats, mixture: Floats) -> Floats:
    """Move what would clip in either stem to the other one, so that they still add up."""
    lowest = np.clip(mixture - _FULL_SCALE, -_FULL_SCALE, _FULL_SCALE)
    return np.clip(stem, lowest, np.clip(mixture + _FULL_SCALE, -_FULL_SCALE, _FULL_SCALE))


@contextmanager
def audio_writer(
    path: Path, rate: int, channels: int, frames: int = 0
) -> Iterator[Callable[[Floats], None]]:
    """Yield a function that appends blocks; a failure raises `OSError`.

    The suffix chooses the format. `frames` is the expected length, which may call for RF64.
    """
    suffix = path.suffix[1:]
    is_huge = suffix == "wav" and 4 * frames * channels > _LARGEST_WAV_BYTES
    name = str(path) if os.name == "nt" else os.fsencode(path)

    def append(block: Floats) -> None:
        try:
            file.write(block if suffix == "wav" else block.clip(-1, _FULL_SCALE))
        except AssertionError as error:
            raise _failure(path) from error

    try:
        with soundfile.SoundFile(
            name, "w", rate, channels, FORMATS[suffix], format="RF64" if is_huge else suffix
        ) as file:
            yield append
    except soundfile.SoundFileError as error:
        raise _failure(path) from error


def _failure(path: Path) -> OSError:
    """libsndfile does not pass the system's reason on."""
    if shutil.disk_usage(path.parent).free < 1 << 20:
        return OSError(ENOSPC, "the disk is full")
    return OSError(EIO, f"writing {path.name} failed; is the disk full, or a size limit reached?")
