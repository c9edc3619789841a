"""What a file's channels mean: one loudspeaker's name for each, as FFmpeg spells them."""

from typing import Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

Layout = tuple[str, ...]

RATES = range(4000, 384001)
MOST_CHANNELS = 32
MONO: Layout = ("FC",)
STEREO: Layout = ("FL", "FR")
UNKNOWN = "?"
# In the order of a WAV file's channels.
SPEAKERS = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC"),
    *("SL", "SR", "TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
# By the number of channels, from one.
_USUAL = (
    *("FC", "FL FR", "FL FR FC", "FL FR BL BR", "FL FR FC BL BR", "FL FR FC LFE BL BR"),
    *("FL FR FC LFE BC SL SR", "FL FR FC LFE BL BR SL SR"),
)
_HALF_POWER = 0.5**0.5


def check_limits(rate: int, channels: int) -> None:
    """Refuse a format that no recording has, before anything is allocated for it."""
    if rate not in RATES or not 1 <= channels <= MOST_CHANNELS:
        raise MajlError(
            f"{channels} channel(s) at {rate} Hz is past the limits of {MOST_CHANNELS} "
            f"channels and {RATES[0]} to {RATES[-1]} Hz."
        )


def usual_layout(channels: int) -> Layout:
    """What a player assumes of a file that does not name its channels."""
    return tuple(_USUAL[channels - 1].split()) if 0 < channels <= 8 else (UNKNOWN,) * channels


def layout_of(frame: Any) -> Layout:
    """That of one of FFmpeg's frames."""
    names = [channel.name for channel in frame.layout.channels]
    if len(names) <= 2 or not set(names) & set(SPEAKERS):
        return usual_layout(len(names))
    return tuple(name if name in SPEAKERS else UNKNOWN for name in names)


def mixing_matrix(source: Layout, target: Layout) -> Floats:
    """Gains (source channels, target channels) that play one layout on another.

    A channel without a loudspeaker goes to the front on its side, 3 dB down, as in ITU-R BS.775.
    """
    if target == MONO and source != MONO:
        return mixing_matrix(source, STEREO).mean(1, keepdims=True)
    gains, free = np.zeros((len(source), len(target)), np.float32), list(target)
    for channel, speaker in enumerate(source):
        if speaker in free:
            place = free.index(speaker)
            gains[channel, place], free[place] = 1, ""
        elif speaker != "LFE":
            fronts = [f"F{side}" for side in "LR" if side in speaker] or STEREO
            places = [place for place, name in enumerate(target) if name in fronts]
            gains[channel, places or slice(None)] = 1 if source == MONO else _HALF_POWER
    return gains
