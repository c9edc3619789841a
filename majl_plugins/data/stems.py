"""A track's files, checked against each other by their sound as they are read.

All is decided on the spectra of a fixed number of frames, so that checking costs little beside
decoding. Files that fit together are added up as they are.
"""

from collections.abc import Collection, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import soxr
from scipy import fft
from scipy.optimize import nnls

from majl_plugins.audio.reader import downmix
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import VOCALS, Target, speaks_of_a_mix
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.data.inventory import some_of
from majl_plugins.storage import reading_log

SLACK_SECONDS = 0.25

# As amplitudes: 40 dB under the song, and just over the dither of a 16-bit file.
_SILENT_SHARE, _SILENT_LEVEL = 0.01, 3e-5
# Hiss, hum and a codec's noise are louder, but stay 20 dB under the song.
_NOISE_SHARE = 0.1
_MOMENT_SAMPLES = 2048
# A moment whose peak is this many times its level is a click.
_CLICK_PEAK, _MOST_CLICKS = 6, 4

# The bins reach from 30 Hz to 4 kHz, where lossy formats keep the waveform.
_FRAME_SECONDS, _MOST_FRAMES, _BINS = 0.256, 128, slice(8, 1024)
_DELAY_STEPS, _SEARCH_RATE = 1 << 16, 4000

# As shares of energy. They leave room for a limiter and an equaliser on a sum.
_MOST_SUM_ERROR, _MOST_NAMED_SUM_ERROR = 0.12, 0.4
_LEAST_GAIN = 0.25
# The share of a part that must be found in a whole: to be added only once, and to be there at all.
_CLEARLY_HELD, _BARELY_HELD = 0.4, 0.12
_MOST_LEFT_OVER, _MOST_UNEXPLAINED = 0.06, 0.02
_LABEL_SLACK_SECONDS = 0.01
_PADDED = "ends before its song does, and is padded with silence"

Signals = dict[AudioSource, Floats]


class CheckedStems(NamedTuple):
    """Signals of one shape. The target had `target_samples` before it was padded."""

    mixture: Floats
    target: Floats | None = None
    target_samples: int = 0


def is_silent(stem: Floats, mixture: Floats, share: float = _SILENT_SHARE) -> bool:
    """Whether even its loudest moment is under that `share` of the mixture, or faint and steady.

    A few clicks do not count, nor does an offset, unless the mixture is nothing else either.
    """
    if not stem.any():
        return True
    song, levels, clicks = rms(mixture, np.float32), [0.0], 0
    has_sound = mixture.max() > mixture.min()
    for moment in np.array_split(stem, max(len(stem) // _MOMENT_SAMPLES, 1)):
        sound = moment - moment.mean(0) * has_sound
        if clicks < _MOST_CLICKS and np.abs(sound).max() > _CLICK_PEAK * rms(sound):
            clicks += 1
            continue
        levels.append(rms(sound))
        if levels[-1] >= max(_NOISE_SHARE * song, _SILENT_LEVEL):
            return False
    return bool(max(levels) < max(share * song, _SILENT_LEVEL, 1.5 * np.median(levels)))


def read_stems(track: Track, signals: Signals, rate: int) -> CheckedStems:
    """The mixture and the target, with nothing added twice. A silent target is all zeros."""
    mixdown = [signals[source] for source in track.mixdown]
    signals = {source: signals[source] for source in (*track.target, *track.mixture_sources)}
    if len({source.gain < 0 for source in track.target}) > 1:
        stems = _by_difference(track, signals, rate)
    elif set(track.target) <= set(track.mixture_sources):
        stems = _add_up(track, signals, rate)
        if mixdown and track.target:
            stems = _against_mixdown(track, stems, _sum(mixdown), rate)
    else:
        stems = _beside_a_mixture(track, signals, rate)
    if stems.target is not None and is_silent(stems.target, stems.mixture):
        return stems._replace(target=np.zeros_like(stems.target))
    return stems


def _add_up(track: Track, signals: Signals, rate: int) -> CheckedStems:
    """For a mixture that is the sum of the track's files."""
    signals, inside = _each_once(track, signals, rate)
    own = [signal for source, signal in signals.items() if source in track.target]
    rest = [signal for source, signal in signals.items() if source not in track.target]
    longest = max(map(len, signals.values()))
    for source, signal in signals.items():
        if len(signal) < longest - SLACK_SECONDS * rate:
            _report(source, _PADDED)
    length = max(map(len, rest), default=0)
    length = length if length >= longest - SLACK_SECONDS * rate and rest else longest
    if not track.target:
        return CheckedStems(_sum(rest, length))
    mixture = _sum([_sum(group, length) for group in (rest, own) if group], length)
    return CheckedStems(mixture, _sum(own + inside, length), max(map(len, own + inside)))


def _against_mixdown(track: Track, stems: CheckedStems, mixdown: Floats, rate: int) -> CheckedStems:
    """The stems' sum is the exact truth, unless the song holds more than mastering explains."""
    assert stems.target is not None
    probe = _Probe(len(mixdown), rate)
    heard = probe.spectra(mixdown)
    summed = probe.spectra(stems.mixture, fit_to(stems.mixture, mixdown, rate).delay)
    # An equaliser has a gain for each bin, and a limiter one for each frame.
    for axis in (0, 1):
        shared = (heard * summed.conj()).sum(axis, keepdims=True)
        summed *= shared / ((np.abs(summed) ** 2).sum(axis, keepdims=True) + 1e-20)
    if _energy(heard - summed) <= _MOST_UNEXPLAINED * _energy(heard):
        return stems
    is_longer = len(mixdown) > len(stems.mixture) + SLACK_SECONDS * rate
    if is_longer or not fit_to(stems.target, mixdown, rate).cancels:
        _report(track.mixdown[0], "does not fit its stems, so their sum is the mixture")
        return stems
    _report(track.mixdown[0], "is not the sum of its stems, so it gives the accompaniment")
    target = stem_in(mixdown, stems.target, track.target[0], rate, has_labels=track.has_pitch)
    return CheckedStems(mixdown, target, stems.target_samples)


def _beside_a_mixture(track: Track, signals: Signals, rate: int) -> CheckedStems:
    """For a target that is a stem of the given mixture."""
    mixture = _sum([signals[source] for source in track.mixture])
    own, _ = _each_once(track, {source: signals[source] for source in track.target}, rate)
    stem = _sum(list(own.values()))
    target = stem_in(mixture, stem, next(iter(own)), rate, has_labels=track.has_pitch)
    return CheckedStems(mixture, target, len(stem))


def _by_difference(track: Track, signals: Signals, rate: int) -> CheckedStems:
    """For a target that is what an instrumental leaves of the mixture."""
    taken = [source for source in track.target if source.gain < 0]
    kept = [source for source in track.target if source.gain > 0]
    whole = _sum([signals[source] for source in kept])
    instrumental = -_sum([signals[source] for source in taken])
    fit = fit_to(instrumental, whole, rate)
    if not fit.cancels:
        raise MajlError(
            f"{taken[0].path}: does not cancel the accompaniment of {kept[0].path} at "
            "any delay or level, so their difference is no stem. Remove one of the two."
        )
    target = whole - _fitted(taken[0], instrumental, fit, len(whole), rate)
    first, last = (max(round(edge - fit.delay), 0) for edge in (0, len(instrumental)))
    for gap in (slice(first), slice(last, None)):
        if len(whole[gap]) > SLACK_SECONDS * rate and not is_silent(whole[gap], whole):
            raise MajlError(
                f"{taken[0].path}: lacks {len(whole[gap]) / rate:.2f} s of "
                f"{kept[0].path}, so their difference is no stem there."
            )
        target[gap] = 0
    if whole.shape[1:] == (2,) and _is_other_image(whole - target, target):
        raise MajlError(
            f"{taken[0].path}: is mono, or has other sides than {kept[0].path}, so their "
            "difference is no stem in stereo."
        )
    if is_silent(target, whole, _NOISE_SHARE):
        target[:] = 0
    rest = [signals[source] for source in track.mixture or track.accompaniment]
    mixture = _sum(rest if track.mixture else [*rest, target], len(whole))
    return CheckedStems(mixture, target, len(target))


def _is_other_image(instrumental: Floats, rest: Floats) -> bool:
    """Whether the band is left in the difference of the channels, which mono does not show."""
    band, left = (stereo[:, 0] - stereo[:, 1] for stereo in (instrumental, rest))
    if rms(left) <= 2 * _NOISE_SHARE * rms(rest):
        return False
    return is_silent(band, left) or abs(float(np.mean(band * left))) > 0.5 * rms(band) * rms(left)


def stem_in(
    mixture: Floats, stem: Floats, source: AudioSource, rate: int, has_labels: bool
) -> Floats:
    """The stem from that `source`, with the time, level and length that it has in its mixture."""
    fit = fit_to(stem, mixture, rate)
    if not fit.is_held:
        raise MajlError(f"{source.path}: does not sound in its mixture, at any delay or level.")
    if has_labels and abs(fit.delay) > _LABEL_SLACK_SECONDS * rate:
        raise MajlError(
            f"{source.path}: is {abs(fit.delay) / rate:.3f} s off its mixture, and the labels may "
            "follow either. Align the two, or remove the one that the labels do not follow."
        )
    if len(stem) - fit.delay < len(mixture) - SLACK_SECONDS * rate:
        _report(source, _PADDED)
    return _fitted(source, stem, fit, len(mixture), rate)


def _sum(signals: Sequence[Floats], length: int = 0) -> Floats:
    total = np.zeros((length or max(map(len, signals)), *signals[0].shape[1:]), np.float32)
    for signal in signals:
        total[: len(signal)] += signal[: len(total)]
    return total


def _report(source: AudioSource, finding: str) -> None:
    reading_log.understood(source.path, finding, notable=True)


class _Probe:
    """Takes the spectra of the same frames, which are spread over a song, from any signal."""

    def __init__(self, length: int, rate: int) -> None:
        self._size = fft.next_fast_len(round(_FRAME_SECONDS * rate), real=True)
        count = min(max(2 * length // self._size - 1, 0), _MOST_FRAMES)
        self._starts = np.linspace(0, length - self._size, count).astype(int)
        self._window = np.hanning(self._size + 1)[:-1].astype(np.float32)
        self._bins = np.arange(self._size // 2)[_BINS]

    def spectra(self, signal: Floats, delay: float = 0.0) -> np.ndarray:
        """(frames, bins) of the signal in mono, with its `delay` in samples taken away."""
        frames = np.zeros((len(self._starts), self._size), np.float32)
        for frame, start in zip(frames, self._starts + round(delay), strict=True):
            piece = signal[max(start, 0) : max(start + self._size, 0)]
            frame[max(-start, 0) :][: len(piece)] = downmix(piece) if piece.ndim > 1 else piece
        turn = np.exp(2j * np.pi * self._bins * (delay - round(delay)) / self._size)
        return np.asarray(fft.rfft(frames * self._window)[:, self._bins] * turn, np.complex64, "C")

    def hears(self, spectra: np.ndarray) -> bool:
        """Whether they hold more than dither."""
        return _energy(spectra) > len(spectra) * (self._size * _SILENT_LEVEL) ** 2 / 5

    def delay(self, part: np.ndarray, whole: np.ndarray) -> float:
        """The likeliest one in samples, if it is less than half a frame."""
        cross = part * whole.conj()
        phases = np.zeros(_DELAY_STEPS // 2 + 1, np.complex64)
        phases[self._bins] = (cross / (np.abs(cross) + 1e-20)).sum(0)
        step = int(np.abs(fft.irfft(phases)).argmax())
        return ((step / _DELAY_STEPS + 0.5) % 1 - 0.5) * self._size


def _energy(spectra: np.ndarray) -> float:
    return float(np.vdot(spectra, spectra).real)


def _gain_and_share(part: np.ndarray, whole: np.ndarray) -> tuple[float, float]:
    """The part's gain in the whole, and the share of it that shows there at about that gain.

    Sources seldom meet in a bin, so most of the part's bins have the same ratio if it is there.
    """
    weights = np.abs(part)
    ratios = whole * part.conj() / (weights**2 + 1e-20)
    gain = float(np.quantile(ratios.real, 0.5, weights=weights + 1e-20, method="inverted_cdf"))
    return gain, float(weights[np.abs(ratios - gain) < 0.25 * abs(gain)].sum() / weights.sum())


def _each_once(track: Track, signals: Signals, rate: int) -> tuple[Signals, list[Floats]]:
    """The signals that add up to the song, and those of the target that are inside one of them."""
    is_one_stereo_file = len(signals) == 2 and len({source.path for source in signals}) == 1
    if len(signals) < 2 or is_one_stereo_file:
        return signals, []
    probe, kept = _Probe(max(map(len, signals.values())), rate), dict(signals)
    spectra = {source: probe.spectra(signal) for source, signal in signals.items()}
    spectra = {source: own for source, own in spectra.items() if probe.hears(own)}
    inside = []

    def drop(source: AudioSource, why: str, others: Collection[AudioSource]) -> None:
        names = some_of([other.path.name for other in others], 5)
        _report(source, reason := f"not added to its song, because it is {why} {names}")
        reading_log.pass_over(source.path, reason)
        del kept[source], spectra[source]

    while found := _find_sum(spectra, signals, probe, rate):
        whole, parts = found
        if whole not in track.target or set(parts) & set(track.target):
            drop(whole, "the sum of", parts)
            continue
        for part in parts:
            _refuse_in_target(track, part, whole)
            drop(part, "a part of", [whole])
    if len(spectra) == 2 and len(own := spectra.keys() & set(track.target)) == 1:
        # The other file may be the whole song, under any name and a little out of time.
        (part,), (whole,) = own, spectra.keys() - own
        spectra[part] = probe.spectra(signals[part], probe.delay(spectra[part], spectra[whole]))
    while held := _find_held(spectra, track.target):
        part, whole = held
        if whole in track.target and part not in track.target:
            _refuse_in_target(track, part, whole)
        elif part in track.target and whole not in track.target:
            inside.append(stem_in(signals[whole], signals[part], part, rate, track.has_pitch))
        drop(part, "a part of", [whole])
    return kept, inside


def _refuse_in_target(track: Track, part: AudioSource, whole: AudioSource) -> None:
    if not Target(track.target_name or VOCALS).matches(part.path.stem):
        raise MajlError(f"{whole.path}: is taken for the target, but holds {part.path.name} too.")


def _find_sum(
    spectra: dict[AudioSource, np.ndarray], signals: Signals, probe: _Probe, rate: int
) -> tuple[AudioSource, list[AudioSource]] | None:
    """The file, if any, that is most nearly a sum of others, each at a gain of its own."""
    if len(spectra) < 3:
        return None
    sources, total = list(spectra), np.sum(list(spectra.values()), 0)
    levels = np.sqrt([_energy(own) for own in spectra.values()])
    table = np.stack([own.view(np.float32).ravel() for own in spectra.values()])
    likeness = table @ table.T / np.outer(levels, levels) + 1e-4 * np.eye(len(table))
    found = []
    for index, source in enumerate(sources):
        signal, is_named = signals[source], speaks_of_a_mix(source.path.stem)
        rest = [signals[other] for other in sources if other != source]
        has_lead_in = len(signal) > max(map(len, rest)) + _FRAME_SECONDS * rate / 4
        guess = _rough_delay(signal, _sum(rest), rate) if is_named or has_lead_in else 0
        near = probe.spectra(signal, guess) if guess else spectra[source]
        late = probe.spectra(signal, guess + probe.delay(near, total - spectra[source]))
        in_time = table @ late.view(np.float32).ravel() / (levels * _energy(late) ** 0.5 + 1e-20)
        most = _MOST_NAMED_SUM_ERROR if is_named else _MOST_SUM_ERROR
        # With a sum turned upside down, each of its parts is an inverted sum too.
        is_loudest = levels[index] >= levels[in_time < -0.1].max(initial=0)
        for shared in (likeness[index], in_time, *[-in_time] * int(is_loudest)):
            others = np.delete(np.arange(len(sources)), index)
            weights = _weights(likeness, shared, others)
            # What a microphone hears of other players comes at a far lower gain than its own.
            gains = weights / levels[others]
            parts = others[gains >= _LEAST_GAIN * gains[weights.argmax()]]
            error = 1 - _weights(likeness, shared, parts) @ shared[parts]
            # Two microphones on one instrument are alike, but neither is a sum.
            if error < min(most, (1 - shared[others].max() ** 2) / 2):
                found.append((error, source, [sources[part] for part in parts]))
    return min(found, key=lambda item: item[0])[1:] if found else None


def _weights(likeness: Floats, shared: Floats, among: np.ndarray) -> Floats:
    """Least squares with no negative weight, from correlations among parts and with the whole."""
    root = np.linalg.cholesky(likeness[np.ix_(among, among)])
    return np.asarray(nnls(root.T, np.linalg.solve(root, shared[among]))[0])


def _find_held(
    spectra: dict[AudioSource, np.ndarray], target: Collection[AudioSource]
) -> tuple[AudioSource, AudioSource] | None:
    """A file that is a part of another one, and that other."""
    pairs = sorted(permutations(spectra, 2), key=lambda pair: pair[0] not in target)
    energies = {source: _energy(own) for source, own in spectra.items()}
    for part, whole in pairs:
        shared = np.vdot(spectra[part], spectra[whole]).real
        if shared < max(0.3 * energies[part], 0.1 * (energies[part] * energies[whole]) ** 0.5):
            continue
        gain, share = _gain_and_share(spectra[part], spectra[whole])
        # A target is looked for in a mastered song too. Other tracks may just be much alike.
        least, most = (0.6, 3) if part in target and whole not in target else (0.95, 1.05)
        is_smaller = gain**2 * energies[part] < 1.05 * energies[whole]
        needed = _BARELY_HELD if speaks_of_a_mix(whole.path.stem) else _CLEARLY_HELD
        if share > needed and least < gain < most and is_smaller:
            return part, whole
    return None


class Fit(NamedTuple):
    """How a part sounds in a whole: `delay` samples earlier, and times `gain`.

    It `is_held` unless the whole plainly lacks it, and `cancels` if taking it away leaves none of
    it in any band or stretch.
    """

    delay: float = 0.0
    gain: float = 1.0
    is_held: bool = True
    cancels: bool = True


def fit_to(part: Floats, whole: Floats, rate: int) -> Fit:
    """A part that no delay or gain fits clearly better is left as it is."""
    probe = _Probe(len(whole), rate)
    spectra, heard = probe.spectra(whole), probe.spectra(part)
    if not probe.hears(heard):
        return Fit()

    def near(guess: float) -> tuple[float, float, float, np.ndarray]:
        delay = guess + probe.delay(probe.spectra(part, guess), spectra)
        moved = probe.spectra(part, delay)
        gain, share = _gain_and_share(moved, spectra) if probe.hears(moved) else (0.0, 0.0)
        return share, delay, gain, gain * moved

    best = near(0)
    if best[0] < _CLEARLY_HELD:
        best = max(best, near(_rough_delay(part, whole, rate)), key=lambda item: item[0])
    share, delay, gain, fitted = best
    if share < _BARELY_HELD:
        # A faint part is hard to find, but taking it away adds nothing to the whole.
        return Fit(is_held=_energy(spectra - heard) < 1.05 * _energy(spectra), cancels=False)
    if np.abs(spectra - fitted).sum() > 0.995 * np.abs(spectra - heard).sum():
        delay, gain, fitted = 0.0, 1.0, heard
    return Fit(delay, gain, cancels=_left_over(fitted, spectra - fitted) < _MOST_LEFT_OVER)


def _rough_delay(part: Floats, whole: Floats, rate: int) -> float:
    """Of any length. The differences of the samples weigh all pitches about alike."""
    monos = [downmix(signal) if signal.ndim > 1 else signal for signal in (part, whole)]
    own, other = (np.diff(soxr.resample(mono, rate, _SEARCH_RATE, "LQ")) for mono in monos)
    size = fft.next_fast_len(len(own) + len(other), real=True)
    step = int(np.abs(fft.irfft(fft.rfft(own, size) * fft.rfft(other, size).conj(), size)).argmax())
    return (step if step < len(own) else step - size) * rate / _SEARCH_RATE


def _left_over(part: np.ndarray, rest: np.ndarray) -> float:
    """The share of `rest` that the part explains, with a gain for each octave or each stretch."""
    cross, power = rest * part.conj(), np.abs(part) ** 2
    octaves = np.array([0, *(edge - _BINS.start for edge in (32, 64, 128, 256))])
    stretches = np.linspace(0, len(part), max(len(part) // 5, 1), endpoint=False).astype(int)
    explained = []
    for axis, starts in ((0, octaves), (1, stretches)):
        shared, own = (np.add.reduceat(values.sum(axis), starts) for values in (cross, power))
        explained.append((np.abs(shared) ** 2 / (own + 1e-20)).sum())
    # Where nobody sings, the rest is only what a lossy format has changed.
    return float(max(explained) / (_energy(rest) + 0.02 * _energy(part)))


def _fitted(source: AudioSource, part: Floats, fit: Fit, length: int, rate: int) -> Floats:
    """The part as it sounds in its whole."""
    if (fit.delay, fit.gain) == (0, 1):
        return _sum([part], length)
    way = "earlier" if fit.delay >= 0 else "later"
    moved = f"moved {1000 * abs(fit.delay) / rate:.1f} ms {way}"
    _report(source, f"{moved} and multiplied by {fit.gain:.2f}, to fit its mixture")
    size = fft.next_fast_len(max(len(part), length) + round(abs(fit.delay)) + 1, real=True)
    turn = (fit.gain * np.exp(2j * np.pi * fft.rfftfreq(size) * fit.delay)).astype(np.complex64)
    return np.ascontiguousarray(fft.irfft(fft.rfft(part.T, size) * turn, size).T[:length])
