"""Running a network more than once on a chunk: shifted in time, or on its channels' difference."""

from functools import partial

import numpy as np

from majl_plugins.core.array_fft import windowed_fft
from majl_plugins.core.model_info import ArrayNetwork
from majl_plugins.core.pitch_curve import Floats

# A frame this far below its chunk's level (-80 dB) is silence, whatever the model says.
SILENT_SHARE = 1e-4
_LEAST_LEVEL = 1e-8
# A voice with less than this share of a chunk's energy is not looked for in the side.
_LEAST_VOICE = 0.04
_PROBE_SAMPLES, _PROBE_FRAMES, _SIDE_OVER_MID = 2048, 6, 6


def rms(audio: Floats) -> float:
    """The level, floored so that silence divides by it safely."""
    return max((_energy(audio) / audio.size) ** 0.5, _LEAST_LEVEL)


def in_passes(network: ArrayNetwork, hop: int, passes: int, listens_to_mid: bool) -> ArrayNetwork:
    """The network with shifted `passes`, and with one on the side if it `listens_to_mid`."""
    if passes > 1:
        network = partial(_mean_of_shifts, network, hop, passes)
    return partial(_with_side, network) if listens_to_mid else network


def _mean_of_shifts(
    network: ArrayNetwork, hop: int, passes: int, audio: Floats
) -> tuple[Floats, Floats]:
    """Frames that fall elsewhere, and swapped channels, give other errors, which partly cancel.

    The logits are the first pass's, whose frames lie where they are reported.
    """
    first, logits = network(audio)
    samples = audio.shape[-1]
    total, counts = first.copy(), np.ones(samples, np.float32)
    for index in range(1, passes):
        # The whole hops also change which frames a network pairs up when it halves time.
        delay = min(hop * index + hop * index // passes, samples - 1)
        is_swapped = len(audio) == 2 and index % 2
        late = np.pad(audio[::-1] if is_swapped else audio, ((0, 0), (delay, 0)), "reflect")
        target = network(np.ascontiguousarray(late[:, :samples]))[0][..., delay:samples]
        total[..., : samples - delay] += np.flip(target, -2) if is_swapped else target
        counts[: samples - delay] += 1
    return total / counts, logits


def _with_side(network: ArrayNetwork, audio: Floats) -> tuple[Floats, Floats]:
    """Where some sound cancels in the mid, the network also hears the side as a mono song."""
    target, logits = network(audio)
    mid, side = (audio[0] + audio[1]) / 2, (audio[0] - audio[1]) / 2
    if not _cancels(mid, side):
        return target, logits
    level = rms(side)
    found, side_logits = network(np.stack([side / level] * 2))
    turned = found * np.array([[level], [-level]], np.float32)
    if _energy(turned) > 1.5 * _energy(target) + _LEAST_VOICE * _energy(audio):
        return turned, side_logits
    return target, logits


def _cancels(mid: Floats, side: Floats) -> bool:
    """Whether enough energy lies in bins whose side outweighs their mid for a quarter second."""
    if _energy(side) <= _LEAST_VOICE * (_energy(mid) + _energy(side)):
        return False
    mid, side = _probe(mid), _probe(side)
    return bool(side[side > _SIDE_OVER_MID * mid].sum() > _LEAST_VOICE * (mid + side).sum())


def _probe(signal: Floats) -> Floats:
    padded = np.pad(signal, (0, -len(signal) % (_PROBE_SAMPLES * _PROBE_FRAMES)))
    frames = padded.reshape(-1, _PROBE_FRAMES, _PROBE_SAMPLES)
    spectra = windowed_fft(frames, np.hanning(_PROBE_SAMPLES).astype(np.float32))
    return np.asarray(np.square(np.abs(spectra)).sum(1))


def _energy(audio: Floats) -> float:
    return float(np.square(audio).sum())
