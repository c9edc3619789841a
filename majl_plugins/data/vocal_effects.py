"""Other ways to sing a take, and what a producer does to it. Signals count as circular."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from majl_plugins.core.arrays import Floats, rms, stretches
from majl_plugins.core.pitch_curve import hz_to_midi
from majl_plugins.core.quantities import Range

_NOTE_SECONDS, _NOTE_SEMITONES = 0.16, 1.2
_HOLD_SECONDS = (0.8, 4.0)
_LOWEST_SPOKEN_HZ = 70
_DRAWN_SECONDS, _EVEN_SHARE, _DARK_SHARE = (0.15, 0.7), 0.75, 0.6

_ENVELOPE_SECONDS, _VOCODER_SECONDS = 0.004, 0.03
_FADE_SECONDS = (0.008, 0.05)
_UNVOICED_HZ = 200


class Tails(NamedTuple):
    """The ranges from which reverberation and echoes are drawn."""

    reverb_seconds: Range
    reverb_db: Range
    echo_db: Range


USUAL_TAILS = Tails((0.3, 2.5), (-20, -4), (-20, -7))
LONG_TAILS = Tails((2, 4), (-12, -2), (-12, -4))


class Phrase(NamedTuple):
    """For each frame: the fractional frame of the take that it sounds like, and its pitch."""

    frames: Floats
    hz: Floats

    @classmethod
    def as_sung(cls, hz: Floats) -> "Phrase":
        """The take itself."""
        return cls(np.arange(len(hz), dtype=float), hz)

    def take(self, values: Floats) -> Floats:
        """From a value for each frame of the take to one for each of the phrase."""
        return values[self.frames.round().astype(int)]


def corrected(rng: Generator, phrase: Phrase) -> Phrase:
    """Pulled towards the nearest key, as pitch correction does. Leaps and scoops stay."""
    keys = hz_to_midi(phrase.hz)
    error = ndimage.median_filter(keys, 9).round() - keys
    semitones = np.where(np.abs(error) < 1, error, 0) * rng.uniform(0.5, 1)
    return phrase._replace(hz=(phrase.hz * 2 ** (semitones / 12)).astype(np.float32))


def sustained(
    rng: Generator, phrase: Phrase, frame_rate: float, throughout: bool, frozen: bool = False
) -> Phrase:
    """With one steady stretch held for seconds, or `throughout`. Without any, it is unchanged.

    A `frozen` note repeats one period, and its pitch does not drift.
    """
    count, span = len(phrase.hz), max(round(_NOTE_SECONDS * frame_rate), 2)
    if count <= span:
        return phrase
    windows = np.lib.stride_tricks.sliding_window_view(hz_to_midi(phrase.hz)[:-1], span)
    starts = np.flatnonzero((windows.min(1) > 0) & (np.ptp(windows, 1) < _NOTE_SEMITONES))
    if not len(starts):
        return phrase
    start = int(rng.choice(starts, 2).min())
    length = count if throughout else int(rng.uniform(*_HOLD_SECONDS) * frame_rate)
    # Wandering over the stretch keeps the small changes of a real voice.
    path = ndimage.gaussian_filter1d(rng.normal(0, 2, length), _NOTE_SECONDS * frame_rate)
    held = start + (span - 1) * (0.5 + 0.5 * np.tanh(path * (not frozen)))
    first, middle = 0 if throughout else start + span // 2, start + span // 2
    frames = np.r_[0:first, held, middle:count][:count]
    usual = float(np.median(phrase.hz[start : start + span]))
    pitch = _held_pitch(rng, usual, length, frame_rate, drifts=not frozen)
    hz = np.r_[phrase.hz[:first], pitch, phrase.hz[middle:]][:count].astype(np.float32)
    return Phrase(np.interp(frames, np.arange(count), phrase.frames), hz)


def drawn(rng: Generator, phrase: Phrase, frame_rate: float) -> Phrase:
    """As a synthesiser sings: vowels that are cut out and set to exact keys, with no slides."""
    count, voiced = len(phrase.hz), phrase.hz > 0
    runs = [range(*run) for run in stretches(voiced)]
    if not (vowels := [run for run in runs if len(run) > _DRAWN_SECONDS[0] * frame_rate]):
        return phrase
    key = float(np.median(phrase.hz[voiced])) * 2 ** (rng.uniform(-2, 10) / 12)
    gap, depth, speed = (1, int(rng.integers(4))), rng.uniform(-0.2, 0.4), rng.uniform(4.5, 6.5)
    usual, frames, hz = rng.uniform(*_DRAWN_SECONDS) * frame_rate, np.empty(0), np.empty(0)
    while len(frames) < count:
        length, vowel = int(usual * rng.choice([1, 1, 1, 2])), vowels[rng.integers(len(vowels))]
        span = min(length * rng.uniform(0.3, 1.2), vowel.stop - 1 - vowel.start)
        sung = rng.uniform(vowel.start, vowel.stop - 1 - span) + np.linspace(0, span, length)
        vibrato = max(depth, 0) * np.sin(2 * np.pi * speed / frame_rate * np.arange(length))
        pitch = key * 2 ** ((rng.integers(-4, 5) + vibrato) / 12)
        frames, hz = np.r_[frames, np.pad(sung, gap, "edge")], np.r_[hz, np.pad(pitch, gap)]
    frames = np.interp(frames[:count], np.arange(count), phrase.frames)
    return Phrase(frames, hz[:count].astype(np.float32))


def spoken(rng: Generator, phrase: Phrase, frame_rate: float) -> Phrase:
    """As speech or rap: quicker, mostly lower, and with a pitch that never rests on a note."""
    count = len(phrase.hz)
    order = (np.arange(count) * rng.uniform(1.3, 2.8) % (count - 1)).round().astype(int)
    voiced = phrase.hz[order] > 0
    if not voiced.any():
        return phrase
    path = ndimage.gaussian_filter1d(rng.normal(0, 1, count), rng.uniform(0.04, 0.1) * frame_rate)
    semitones = path / path.std() * rng.uniform(1.2, 3.5) + rng.uniform(-9, 0)
    hz = (np.median(phrase.hz[order][voiced]) * 2 ** (semitones / 12)).clip(_LOWEST_SPOKEN_HZ)
    return Phrase(phrase.frames[order], (hz * voiced).astype(np.float32))


def _held_pitch(rng: Generator, hz: float, length: int, frame_rate: float, drifts: bool) -> Floats:
    times = np.arange(length) / frame_rate
    depth = max(rng.uniform(-0.6, 0.45), 0) * (times / rng.uniform(0.3, 2)).clip(max=1)
    drift = ndimage.gaussian_filter1d(rng.normal(0, rng.uniform(0.05, 0.4), length), 2.5)
    semitones = drift * drifts + depth * np.sin(2 * np.pi * rng.uniform(4.5, 6.5) * times)
    return np.asarray(hz * 2 ** (semitones / 12))


def transpose(
    voice: Floats, hz: Floats, ratio: Floats | float, rate: int, offsets: Floats | float = 0
) -> Floats:
    """Multiply the pitch, given as `hz` per sample, keeping the formants (PSOLA).

    Each sample of the result is sung as the one `offsets` samples later was.
    """
    places = (np.arange(len(voice)) + offsets).astype(int).clip(0, len(voice) - 1)
    steps = np.where(hz > 0, hz, _UNVOICED_HZ).astype(np.float64) / rate
    old, steps, voiced = np.cumsum(steps), steps[places], hz[places] > 0
    new = np.cumsum(steps * np.where(voiced, ratio, 1))
    marks = np.searchsorted(new, np.arange(1, int(new[-1])))
    sources = np.searchsorted(old, old[places[marks]].round()).clip(max=len(voice) - 1)
    # Repeating a grain of noise would give it a pitch.
    sources = np.where(voiced[marks], sources, places[marks])
    periods = (1 / steps[marks]).astype(int)
    margin = int(periods.max(initial=0))
    padded = np.pad(voice, margin)
    shifted = np.zeros_like(padded)
    grains = np.stack([marks + margin, sources + margin, periods], 1)
    for mark, source, period in grains.tolist():
        grain = padded[source - period : source + period] * _window(period)
        shifted[mark - period : mark + period] += grain
    return at_level_of(voice, shifted[margin : margin + len(voice)])


@lru_cache(2048)
def _window(period: int) -> Floats:
    return np.hanning(2 * period).astype(np.float32)


def vocoded(rng: Generator, voice: Floats, hz: Floats, rate: int) -> Floats:
    """The voice's formants on flawless harmonics of `hz`, given per sample, and a little breath."""
    if not (voiced := hz > 0).any():
        return voice
    size = fft.next_fast_len(int(_VOCODER_SECONDS * rate) // 2) * 2
    smooth = partial(ndimage.uniform_filter1d, size=size // 2, output=float)
    phase = np.pi / rate * np.cumsum(smooth(hz) / smooth(voiced).clip(1e-3)) % np.pi + 1e-6
    count = 2 * int(0.45 * rate / hz.max()) + 1
    pulses = (np.sin(count * phase) / np.sin(phase) - 1) / count**0.5
    noise = rng.standard_normal(len(hz))
    breath = np.where(voiced, 10 ** rng.uniform(-2.8, -0.8), 1) * noise
    signals = np.stack([voice, pulses * smooth(voiced) + breath, noise], dtype=np.float32)
    bins_hz, _, spectra = signal.stft(signals, rate, nperseg=size)
    # Above a corner, the harmonics give way to noise.
    pure = 1 / (1 + (bins_hz[:, None] / 10 ** rng.uniform(3.3, 4.2)) ** 4)
    spectra[1] = pure * spectra[1] + (1 - pure) * spectra[2]
    # Blurred in time too, so that no flutter of the take gives the singer away.
    blur = 0, 0.3 * np.median(hz[voiced]) * size / rate, rng.uniform(0, 4)
    own, plain = ndimage.gaussian_filter(np.abs(spectra[:2]) ** 2, blur) + 1e-12
    sung = signal.istft(spectra[1] * np.sqrt(own / plain))[1][: len(voice)]
    if rng.random() < _EVEN_SHARE:
        # The loudness is drawn too: even notes that fade in and out, with no consonants between.
        sung = darkened(rng, sung, rate) if rng.random() < _DARK_SHARE else sung
        level = np.sqrt(smooth(smooth(sung**2)).clip(1e-3 * rms(sung) ** 2))
        fade = int(rng.uniform(*_FADE_SECONDS) * rate)
        inner = ndimage.minimum_filter1d(voiced, fade + size // 4)
        sung = (sung / level * smooth(inner, size=fade)).astype(np.float32)
    return at_level_of(voice, sung)


def second_take(rng: Generator, voice: Floats, rate: int) -> Floats:
    """The voice as if sung again: a little late, with wandering timing and so wandering pitch."""
    length = len(voice)
    delay = rng.uniform(0.008, 0.035) + rng.uniform(0.0005, 0.003) * _wander(rng, length, rate / 4)
    position = np.arange(length) - delay * rate
    before = np.floor(position).astype(int)
    share = (position - before).astype(np.float32)
    earlier, later = voice.take(before, mode="wrap"), voice.take(before + 1, mode="wrap")
    return (earlier + share * (later - earlier)) * (1 + 0.2 * _wander(rng, length, rate / 3))


def harmony(rng: Generator, voice: Floats, hz: Floats, rate: int) -> Floats:
    """A second voice a third, fourth, fifth, sixth or octave away. The interval follows the key."""
    intervals = ((3, 4), (3, 4), (-3, -4), (5, 7), (-5, -7), (8, 9), (-8, -9), (12, 12), (-12, -12))
    narrow, wide = 2 ** (np.array(intervals[rng.integers(len(intervals))]) / 12)
    ratio = np.where(_wander(rng, len(voice), rate / 2) > 0, narrow, wide)
    return second_take(rng, transpose(voice, hz, ratio, rate), rate)


def compressor_gain(rng: Generator, audio: Floats, rate: int, threshold_db: float) -> Floats:
    """A gain per sample that lowers what is louder than the threshold, and keeps the level."""
    size = max(int(_ENVELOPE_SECONDS * rate), 1)
    energy = np.square(audio).reshape(-1, audio.shape[-1]).mean(0)
    blocks = energy[: len(energy) // size * size].reshape(-1, size).mean(1)
    blocks = ndimage.uniform_filter1d(blocks, 4).clip(1e-12)
    over = (10 * np.log10(blocks / blocks.mean()) - threshold_db).clip(0)
    keep = np.exp(-_ENVELOPE_SECONDS / rng.uniform(0.02, 0.15))
    released = np.maximum(over, signal.lfilter([1 - keep], [1, -keep], over))
    gains = 10 ** (-released * (1 - 1 / rng.uniform(2, 10)) / 20)
    gains *= np.sqrt(blocks.sum() / (blocks * gains**2).sum())
    return _stretched(gains, len(energy))


def saturate(rng: Generator, voice: Floats) -> Floats:
    """Soft, uneven clipping."""
    bias = np.float32(rng.uniform(0, 0.3))
    drive = np.float32(10 ** rng.uniform(-0.4, 0.6) / max(rms(voice), 0.1))
    return at_level_of(voice, np.tanh(voice * drive + bias) - np.tanh(bias))


def roughen(rng: Generator, voice: Floats, hz: Floats, rate: int) -> Floats:
    """A rasp or growl: quick random changes of level, with a subharmonic."""
    noise = _wander(rng, len(voice), rate / rng.uniform(100, 800)) * rng.uniform(0.1, 0.5)
    phase = np.cumsum(hz, dtype=np.float64) * (2 * np.pi / rate / rng.integers(2, 4))
    growl = np.sin(phase.astype(np.float32)) * rng.uniform(0, 0.5)
    depth = (0.8 + 0.5 * _wander(rng, len(voice), rate / 2)).clip(0)
    return at_level_of(voice, voice * (1 + depth * (noise + growl)))


def vocal_eq(rng: Generator, length: int, rate: int) -> Floats:
    """Gains over the FFT bins: a low cut, lifted presence and air, and rarely a narrow band."""
    hz = np.maximum(fft.rfftfreq(length, 1 / rate), 1).astype(np.float32)
    narrow = rng.random() < 0.06
    cut = rng.uniform(300, 700) if narrow else rng.uniform(60, 260)
    gains = 1 / np.sqrt(1 + np.square(cut / hz) ** 2)
    lift, corner = 10 ** (rng.uniform(-1, 11) / 20), rng.uniform(900, 4500)
    gains *= 1 + (lift - 1) * hz**2 / (hz**2 + corner**2)
    return gains / np.sqrt(1 + (hz / rng.uniform(2500, 5000)) ** 4) if narrow else gains


def darkened(rng: Generator, voice: Floats, rate: int) -> Floats:
    """With less above a corner that lies anywhere from a hum's to an open vowel's."""
    low_pass = signal.butter(1, min(10 ** rng.uniform(2.5, 3.7), 0.45 * rate), fs=rate)
    return at_level_of(voice, signal.lfilter(*low_pass, voice).astype(np.float32))


def reverb(
    rng: Generator, length: int, rate: int, channels: int, tails: Tails = USUAL_TAILS
) -> np.ndarray:
    """The response (channels, bins) of a tail alone."""
    seconds, silence = rng.uniform(*tails.reverb_seconds), int(rng.uniform(0.003, 0.06) * rate)
    size = max(min(int(0.6 * seconds * rate), length - silence), 1)
    decay = np.exp(np.arange(size, dtype=np.float32) * np.float32(-6.9 / seconds / rate))
    noise = rng.standard_normal((channels, size), np.float32) * decay / np.linalg.norm(decay)
    hz = fft.rfftfreq(length, 1 / rate).astype(np.float32)
    gain = 10 ** (rng.uniform(*tails.reverb_db) / 20)
    damping = gain / np.sqrt(1 + (hz / rng.uniform(2000, 9000)) ** 2)
    return np.asarray(fft.rfft(np.pad(noise, ((0, 0), (silence, 0))), length) * damping)


def echoes(rng: Generator, audio: Floats, rate: int, channels: int, tails: Tails) -> Floats:
    """(channels, samples) with a slap or a fading delay, which may bounce between the channels."""
    delay, gain = int(rng.uniform(0.07, 0.5) * rate), 10 ** (rng.uniform(*tails.echo_db) / 20)
    feedback, bounces = rng.uniform(0, 0.5), rng.random() < 0.5
    audio = np.broadcast_to(audio, (channels, audio.shape[-1])) if bounces else audio
    wet = audio.copy()
    for repeat in range(3):
        where = slice(repeat % len(audio), None, len(audio)) if bounces else slice(None)
        wet[where] += np.roll(audio[where], (repeat + 1) * delay, -1) * (gain * feedback**repeat)
    return wet


def panned(voice: Floats, position: float, channels: int) -> Floats:
    """From -1 (left) to 1 (right) at constant power; at ±2 the channels oppose each other.

    In the centre, or without two channels, it has one.
    """
    angle = np.pi / 4 * (1 + position)
    gains = np.sqrt(2) * np.array([np.cos(angle), np.sin(angle)])
    return gains.astype(np.float32)[:, None] * voice if position and channels == 2 else voice[None]


def at_level_of(reference: Floats, audio: Floats) -> Floats:
    """`audio`, scaled to the level of `reference`."""
    return audio * np.float32(rms(reference) / rms(audio))


def _wander(rng: Generator, length: int, spacing: float) -> Floats:
    """A random line with a corner every `spacing` samples."""
    return _stretched(rng.standard_normal(int(length / spacing) + 2), length)


def _stretched(values: Floats, length: int) -> Floats:
    size = -(-length // max(len(values) - 1, 1))
    values, ramp = values.astype(np.float32), np.arange(size, dtype=np.float32) / size
    slopes = np.diff(values, append=values[-1])
    return (values[:, None] + slopes[:, None] * ramp).reshape(-1)[:length]
