"""Running a network more than once on a chunk: shifted in pitch, or on its channels apart."""

from functools import partial

import numpy as np
import soxr

from majl_plugins.core.arrays import Floats, rms, windowed_fft
from majl_plugins.core.model_info import ArrayNetwork
from majl_plugins.inference.side_by_side import Work, in_one_batch

# In semitones, for the passes after the first.
_SHIFTS = (2, -2, 4)
MOST_PASSES = 1 + len(_SHIFTS)
# A voice with less than this share of a chunk's energy is not looked for in the side.
_LEAST_VOICE = 0.04
# Channels with a lower correlation are two recordings. Those of mixed songs are seldom under 0.4.
_UNRELATED = 0.1
_PROBE_SAMPLES, _PROBE_FRAMES, _SIDE_OVER_MID = 2048, 6, 6
_TURNED = np.array([[1], [-1]], np.float32)


def in_passes(network: ArrayNetwork, passes: int, listens_to_mid: bool) -> ArrayNetwork:
    """The network with shifted `passes`, and with one on the side if it `listens_to_mid`."""
    if passes > 1:
        network = partial(_mean_of_shifts, network, passes)
    return partial(_with_sides, network) if listens_to_mid else network


def _with_sides(network: ArrayNetwork, batch: Floats) -> tuple[Floats, Floats]:
    targets, logits = zip(*in_one_batch(network, list(map(_with_side, batch))), strict=True)
    return np.array(targets), np.array(logits)


def _mean_of_shifts(network: ArrayNetwork, passes: int, audio: Floats) -> tuple[Floats, Floats]:
    """Played quicker or slower, a song gives other errors, which partly cancel.

    Shifts in time alone gain far less. The logits are the first pass's.
    """
    samples = audio.shape[-1]
    first, logits = network(audio)
    first = first[..., :samples]
    total = first.copy()
    for semitones in _SHIFTS[: passes - 1]:
        speed = 2 ** (semitones / 12)
        heard = _played_at(speed, audio)
        # Only the change comes back, so the top band that a quicker song loses stays the first's.
        change = network(heard)[0][..., : heard.shape[-1]] - _played_at(speed, first)
        total += _played_at(1 / speed, change)[..., :samples] / passes
    return total, logits


def _played_at(speed: float, signals: Floats) -> Floats:
    """(..., samples), with a little silence added so that rounding takes no sample away."""
    rows = np.pad(signals.reshape(-1, signals.shape[-1]), ((0, 0), (0, 2)))
    played = np.stack([soxr.resample(row, speed, 1) for row in rows])
    return played.reshape(*signals.shape[:-1], -1)


def _with_side(audio: Floats) -> Work[tuple[Floats, Floats]]:
    """Where some sound cancels in the mid, the network also hears the side as a mono song.

    Unrelated channels are heard one by one instead.
    """
    mid, side = (audio[0] + audio[1]) / 2, (audio[0] - audio[1]) / 2
    in_mid, in_side = _energy(mid), _energy(side)
    # Their difference is the sum of the two channels' products.
    if (in_mid - in_side) ** 2 < _UNRELATED**2 * _energy(audio[0]) * _energy(audio[1]):
        return (yield from _each_alone(audio))
    if in_side > in_mid:
        # One channel of the whole song is upside down.
        upright, logits = yield from _with_side(audio * _TURNED)
        return upright * _TURNED, logits
    target, logits = yield [audio]
    if in_side <= _LEAST_VOICE * (in_mid + in_side) or not _cancels(mid, side):
        return target, logits
    level = rms(side, np.float32)
    found, side_logits = yield [[side / level] * 2]
    turned = found * (level * _TURNED)
    of_side, of_both = (_energy(x.reshape(-1, *x.shape[-2:]).sum(0)) for x in (turned, target))
    if of_side > 1.5 * of_both + _LEAST_VOICE * _energy(audio):
        return turned, side_logits
    return target, logits


def _each_alone(audio: Floats) -> Work[tuple[Floats, Floats]]:
    """Each channel as a mono song. The logits are those of the one with more of the target."""
    found = []
    for channel in audio:
        level = rms(channel, np.float32)
        target, logits = yield [[channel / level] * 2]
        found.append((target.mean(-2) * level, logits))
    _, logits = max(found, key=lambda own: _energy(np.atleast_2d(own[0]).sum(0)))
    return np.stack([target for target, _ in found], -2), logits


def _cancels(mid: Floats, side: Floats) -> bool:
    """Whether enough energy lies in bins whose side outweighs their mid for a quarter second."""
    mid, side = _probe(mid), _probe(side)
    return bool(side[side > _SIDE_OVER_MID * mid].sum() > _LEAST_VOICE * (mid + side).sum())


def _probe(signal: Floats) -> Floats:
    padded = np.pad(signal, (0, -len(signal) % (_PROBE_SAMPLES * _PROBE_FRAMES)))
    frames = padded.reshape(-1, _PROBE_FRAMES, _PROBE_SAMPLES)
    spectra = windowed_fft(frames, np.hanning(_PROBE_SAMPLES).astype(np.float32))
    return np.asarray(np.square(np.abs(spectra)).sum(1))


def _energy(audio: Floats) -> float:
    return float(np.square(audio).sum())
