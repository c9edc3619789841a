"""What a file's channels mean: one loudspeaker's name for each, as FFmpeg spells them."""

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
_LEFT = ("FL", "BL", "FLC", "SL", "TFL", "TBL")
_RIGHT = ("FR", "BR", "FRC", "SR", "TFR", "TBR")
_USUAL = {
    1: "FC",
    2: "FL FR",
    3: "FL FR FC",
    4: "FL FR BL BR",
    5: "FL FR FC BL BR",
    6: "FL FR FC LFE BL BR",
    7: "FL FR FC LFE BC SL SR",
    8: "FL FR FC LFE BL BR SL SR",
}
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
    return tuple(_USUAL[channels].split()) if channels in _USUAL else (UNKNOWN,) * channels


def named_layout(names: list[str]) -> Layout:
    """The layout of channels that FFmpeg gives these names."""
    if len(names) <= 2 or not set(names) & set(SPEAKERS):
        return usual_layout(len(names))
    return tuple(name if name in SPEAKERS else UNKNOWN for name in names)


def in_wav_order(layout: Layout) -> Layout:
    """The same loudspeakers in the only order that WAV and FLAC can state."""
    return tuple(sorted(layout, key=(*SPEAKERS, UNKNOWN).index))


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
            fronts = ("FL",) if speaker in _LEFT else ("FR",) if speaker in _RIGHT else STEREO
            places = [place for place, name in enumerate(target) if name in fronts]
            gains[channel, places or slice(None)] = 1 if source == MONO else _HALF_POWER
    return gains
