"""A piano made of decaying partials, and what a room and a microphone do to it."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import fft, signal

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.notes import Note
from majl_plugins.data.augmentation import Augmentation, happens, random_eq

_TAIL_SECONDS = 1.2
_SPEED_OF_SOUND = 343

_PARTIALS, _BLOCK = 48, 128
_HIGHEST_DAMPED_KEY = 88


def recorded(rng: np.random.Generator, audio: Floats, rate: int, settings: Augmentation) -> Floats:
    """The audio in a random room, through a random microphone, at the same level and time."""
    size = fft.next_fast_len(len(audio) + int(_TAIL_SECONDS * rate), real=True)
    spectrum = fft.rfft(audio, size)
    if happens(rng, settings.reverb_share):
        spectrum *= fft.rfft(diffuse_room(rng, rate), size)
    if happens(rng, settings.eq_share):
        spectrum *= random_eq(rng, size, settings.eq_db) * _band(rng, size, rate)
    heard = fft.irfft(spectrum, size)[: len(audio)]
    return heard * (rms(audio) / max(rms(heard), 1e-6))


def diffuse_room(rng: np.random.Generator, rate: int) -> Floats:
    """Direct sound, a few reflections, and a tail from 14 dB below it to 9 dB above.

    The tail's treble dies away sooner than its bass.
    """
    times = np.arange(int(_TAIL_SECONDS * rate), dtype=np.float32) / rate
    noise, seconds = rng.standard_normal(len(times), np.float32), 10 ** rng.uniform(-0.6, 0.4)
    bass = signal.lfilter([0.3], [1, -0.7], noise).astype(np.float32)
    tail = bass * np.exp(times * (-6.9 / seconds))
    tail += (noise - bass) * np.exp(times * (-6.9 / seconds / rng.uniform(0.3, 0.9)))
    tail *= (times / rng.uniform(0.003, 0.04)).clip(max=1) / np.linalg.norm(tail)
    reflections = (rng.uniform(0.001, 0.04, 8) * rate).astype(int)
    tail[reflections] += rng.normal(0, rng.uniform(0, 0.25), len(reflections))
    tail *= 10 ** (rng.uniform(-14, 9) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return np.asarray(tail, np.float32)


def box_room(rng: np.random.Generator, rate: int) -> Floats:
    """A rectangular room by the image method, timed from its direct sound.

    It shares nothing with `diffuse_room`, so it can validate a model that trained on those.
    """
    sides = rng.uniform([4, 4, 2.6], [12, 9, 5])
    source, microphone = rng.uniform(0.15, 0.85, (2, 3)) * sides
    reflected, length = rng.uniform(0.8, 0.92), int(_TAIL_SECONDS * rate)
    cells = np.stack(np.meshgrid(*[np.arange(-16, 17)] * 3), -1).reshape(-1, 3)
    direct, response = np.linalg.norm(source - microphone), np.zeros(length)
    for mirrored in map(np.array, product((0, 1), repeat=3)):
        images = (1 - 2 * mirrored) * source + 2 * cells * sides
        distances = np.linalg.norm(images - microphone, axis=1)
        bounces = (np.abs(cells - mirrored) + np.abs(cells)).sum(1)
        delays = np.round((distances - direct) / _SPEED_OF_SOUND * rate).astype(int)
        gains = (-reflected) ** bounces * direct / distances
        response += np.bincount(delays, gains, length)[:length]
    return response.astype(np.float32)


def background(rng: np.random.Generator, length: int, rate: int) -> Floats:
    """Noise of level 1, from hiss to rumble, at times with the hum of the mains."""
    size = fft.next_fast_len(length, real=True)
    hz = fft.rfftfreq(size, 1 / rate).astype(np.float32)
    spectrum = rng.standard_normal(2 * len(hz), np.float32).view(np.complex64)
    spectrum *= (hz + 20) ** -rng.uniform(0, 1.2) * random_eq(rng, size, 6)
    if happens(rng, 0.25):
        lines = np.round(rng.choice([50, 60]) * np.arange(1, 8) * size / rate).astype(int)
        sizes = 10 ** rng.uniform(-2, 0, len(lines)) * 10 ** rng.uniform(-1, 1)
        spectrum[lines] += np.linalg.norm(spectrum) * sizes
    noise = fft.irfft(spectrum, size)[:length]
    return noise / rms(noise)


def knocks(rng: np.random.Generator, length: int, rate: int) -> Floats:
    """A few thumps and clicks, as of pedals, keys and chairs, that go with music of level 1."""
    audio = np.zeros(length, np.float32)
    for start in rng.integers(length, size=rng.integers(1, 5)):
        sound = knock(rng, rate, 10 ** rng.uniform(1.8, 3.6))[: length - start]
        audio[start : start + len(sound)] += sound * 10 ** (rng.uniform(-30, 0) / 20)
    return audio


def knock(rng: np.random.Generator, rate: int, brightness_hz: float) -> Floats:
    """A burst of dull noise, whose first 20 ms have level 1."""
    times, pole = np.arange(rate // 4) / rate, np.exp(-2 * np.pi * brightness_hz / rate)
    noise = signal.lfilter([1], [1, -2 * pole, pole**2], rng.standard_normal(len(times)))
    burst = noise * np.exp(-times / rng.uniform(0.008, 0.05))
    return np.asarray(burst / rms(burst[: rate // 50]), np.float32)


def _band(rng: np.random.Generator, size: int, rate: int) -> Floats:
    """The gains of a microphone that loses some bass, and at times the treble."""
    hz = fft.rfftfreq(size, 1 / rate).astype(np.float32)
    low = np.square(hz / 10 ** rng.uniform(1.2, 2.3))
    high = np.square(np.square(hz / 10 ** rng.uniform(3.35, 4.4)))
    return np.asarray(low / (1 + low) / (1 + high), np.float32)


class StringPiano:
    """Stiff strings that beat against each other, a hammer, a soundboard and dampers."""

    def __init__(self, rng: np.random.Generator, rate: int) -> None:
        self._rng, self._rate = rng, rate
        keys, order = np.arange(128)[:, None], np.arange(1, _PARTIALS + 1)
        shape = len(keys), _PARTIALS
        cents = rng.uniform(5, 40) * ((keys - 64) / 44) ** 3 + rng.normal(0, 3, keys.shape)
        first = 440 * 2 ** ((keys - 69 + cents / 100) / 12)
        # The short bass strings of an upright are several times stiffer than those of a grand.
        stiffness = 10 ** (rng.uniform(-3.65, -3.3) + 0.04 * (keys - 60))
        stiffness += 10 ** (rng.uniform(-4.3, -3.5) - 0.02 * (keys - 36))
        self._hz = first * order * np.sqrt((1 + stiffness * order**2) / (1 + stiffness))
        struck = np.abs(np.sin(np.pi * order / rng.uniform(7, 9.5))) + 0.1
        radiated = 1 / (1 + (rng.uniform(60, 220) / self._hz) ** 3)
        uneven = 10 ** (rng.normal(0, rng.uniform(3, 6), shape) / 20)
        self._sizes = struck * radiated * uneven / order ** rng.uniform(0.4, 1.1)
        self._felt_hz = rng.uniform(600, 1800) * np.sqrt(first / 262)
        decay = rng.uniform(1, 3.5) * (first / 262) ** 0.7
        decay = decay + rng.uniform(0.3, 1.5) * (self._hz / 1000) ** 1.3
        self._decay = decay * rng.lognormal(0, 0.35, shape)
        self._second_string = 1 + rng.normal(0, rng.uniform(0.0003, 0.002), keys.shape)
        self._aftersound = rng.uniform(0.1, 0.6, shape)
        slope = rng.uniform(-0.15, 0.05) * (keys[:, 0] - 60)
        self._loudness = 10 ** ((slope + rng.normal(0, 1.5, len(keys))) / 20)
        self._dynamics, self._damping = rng.uniform(1.4, 2.4), rng.uniform(0.025, 0.12)
        thump = rng.uniform(-24, -8) + 0.25 * (keys[:, 0] - 60)
        self._thump, brightness = 10 ** (thump / 20), rng.uniform(200, 900)
        self._knocks = [knock(rng, rate, brightness) for _ in range(8)]

    def play(self, notes: Sequence[Note], seconds: float) -> Floats:
        """Mono audio of that length."""
        audio = np.zeros(round(seconds * self._rate), np.float32)
        for note in notes:
            start = round(note.onset * self._rate)
            sound = self._sound(round(note.pitch), note.velocity, note.offset - note.onset)
            audio[start : start + len(sound)] += sound[: max(len(audio) - start, 0)]
        return audio

    def _sound(self, key: int, velocity: int, held: float) -> Floats:
        damping = self._damping * 2 ** ((60 - key) / 36) if key <= _HIGHEST_DAMPED_KEY else 0.3
        blocks = int((held + 6 * damping) * self._rate / _BLOCK) + 1
        times = np.arange(blocks * _BLOCK, dtype=np.float32) / self._rate
        sound = self._strings(key, velocity, blocks)
        sound *= np.exp(-(times - held).clip(0) / damping)
        thump = self._knocks[self._rng.integers(len(self._knocks))][: len(sound)]
        sound[: len(thump)] += self._thump[key] * thump
        sound *= (times / self._rng.uniform(0.002, 0.01)).clip(max=1)
        return sound * float(self._loudness[key] * (velocity / 127) ** self._dynamics)

    def _strings(self, key: int, velocity: int, blocks: int) -> Floats:
        heard = self._hz[key] < 0.49 * self._rate
        hz, decay = self._hz[key, heard], self._decay[key, heard]
        felt_hz = self._felt_hz[key] * (velocity / 64) ** 1.1
        sizes = self._sizes[key, heard] / (1 + (hz / felt_hz) ** 2.5)
        sizes = sizes / np.linalg.norm(sizes) * np.exp(2j * np.pi * self._rng.random(len(hz)))
        sizes = np.concatenate([sizes, sizes * self._aftersound[key, heard]])
        turns = 2j * np.pi * hz
        poles = np.concatenate([turns - decay, turns * self._second_string[key] - decay / 4])
        # Each block is the first one, further decayed and turned: one product makes them all.
        steps = np.exp(poles / self._rate)[:, None]
        first = np.cumprod(steps.repeat(_BLOCK, 1), 1)
        starts = sizes[:, None] * np.cumprod(first[:, -1:].repeat(blocks, 1), 1) / first[:, -1:]
        return np.asarray((starts.T @ first).real.ravel(), np.float32)
