"""From onset strength to beats (Ellis 2007), on as few tempos as will hold them."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.core.arrays import Floats
from majl_plugins.core.tempo import Metre
from majl_plugins.inference.options import Options
from majl_plugins.outputs.rhythm.spectra import FRAME_RATE

_TEMPOS = np.geomspace(50, 220, 150)
_PERIODS = 60 * FRAME_RATE / _TEMPOS
_USUAL_BPM, _SPREAD_OCTAVES = 115, 0.9
_WINDOW, _STEP = 10 * FRAME_RATE, FRAME_RATE
# A beat also repeats at these multiples of its period, and at a half or a third of it.
_MULTIPLES = (1, 2, 4)
# A quicker pulse that divides in three is more often a syncopation over sixteenth notes.
_FASTEST_DOTTED = 90
# How much the bass's accent adds to the whole's: to follow beats, and to tell them from off-beats.
_BASS_WEIGHT, _BASS_FOR_PHASE = 0.3, 1.2
# Off-beats are beats if they have this share of the beats' accent, up to this tempo.
_EQUAL_SHARE, _FASTEST_DOUBLED = 0.5, 170
_EMPTY_SHARE = 0.1
# In accent: by how much the bass and the treble each take turns under a backbeat.
_LEAST_BACKBEAT = 0.4
# In correlation times seconds: to move the tempo by an octave, and at most for any jump.
_COST_PER_OCTAVE, _COST_OF_ANY_JUMP = 8.0, 4.0
# A loose chain of beats follows rubato, but syncopation too, so it must gather clearly more.
_TIGHT, _LOOSE, _LOOSE_OVER_TIGHT = 400, 100, 1.08
# Correlations under the first are no pulse. Chance adds the second over the root of the seconds.
_LEAST_PULSE, _CHANCE_PULSE = 0.05, 0.3
_LEAST_SECONDS = 4
# How far a time that a user has read off a player may be from its beat.
_ROUGH_SECONDS = 0.1

# A song has one tempo if this share of its beats lies within so many seconds of it.
_STEADY_SHARE, _ON_GRID = 0.8, 0.035
# In any other song, one tempo serves for as long as it keeps the beats this near, in seconds.
_TOLERANCE = 0.015
# The search for one tempo grows with the square of the beats, and no single song has more.
_MOST_STEADY_BEATS = 5000


class Accents(NamedTuple):
    """Per frame: how sharply the `whole` sound rises, and its `bass` and its `treble` alone."""

    whole: Floats
    bass: Floats
    treble: Floats


def accents(strength: Floats) -> Floats:
    """Onset strength over its local mean, scaled so that quiet passages count too."""
    rise = strength - _moving_mean(strength, FRAME_RATE // 2)
    power = _moving_mean(rise**2, 4 * FRAME_RATE)
    return (rise / np.sqrt(power + 0.02 * power.mean() + 1e-30)).astype(np.float32)


def find_beats(heard: Accents, given: Options) -> Floats | None:
    """The beats' seconds, as far as the user has not `given` them. None without a clear beat."""
    if given.bpm:
        return _steady_beats(heard, given.bpm, given.downbeat)
    if len(beats := _track_beats(heard, Metre.named(given.metre) if given.metre else None)) < 2:
        return None
    beats = _evened(beats, heard.whole)
    return beats if given.downbeat is None else _moved_to(beats, given.downbeat, heard.whole)


def _track_beats(heard: Accents, metre: Metre | None) -> Floats:
    """The beats' seconds, or none where nothing repeats clearly. They suit a given `metre`."""
    accent = heard.whole
    if len(accent) < _LEAST_SECONDS * FRAME_RATE:
        return np.zeros(0)
    is_compound = metre is not None and metre.is_compound
    periods, pulse = _local_periods(accent, 3 if is_compound else 2)
    if pulse < _LEAST_PULSE + _CHANCE_PULSE / np.sqrt(len(accent) / FRAME_RATE):
        return np.zeros(0)
    with_bass = accent + _BASS_WEIGHT * heard.bass
    beats = _chain(with_bass, periods)
    if _has_empty_beats(beats, accent):
        beats = _chain(with_bass, periods * 2)
    elif (is_compound or metre is None) and _is_dotted(beats, accent):
        beats = _chain(with_bass, periods * 3 / 2)
    elif not is_compound and _hides_beats(beats, heard):
        beats = _chain(with_bass, periods / 2)
    return _in_phase(beats, heard)


def _has_empty_beats(beats: Floats, accent: Floats) -> bool:
    """Whether next to nothing sounds on every second beat, as in 6/8 at twice its tempo."""
    strengths = peak_near(_blurred(accent), beats)
    weak, strong = sorted(strengths[first::2].mean() for first in (0, 1))
    return bool(weak < _EMPTY_SHARE * strong and 30 / np.median(np.diff(beats)) >= _TEMPOS[0])


def _is_dotted(beats: Floats, accent: Floats) -> bool:
    """Whether the half beats repeat in threes and sixes, as the eighth notes of 6/8 do."""
    if 60 / np.median(np.diff(beats)) > 3 / 2 * _FASTEST_DOTTED:
        return False
    halves = peak_near(accent, np.column_stack([beats, _later_by(beats, 1 / 2)]).ravel())
    halves = halves - halves.mean()
    repeats = np.correlate(np.pad(halves, (0, 8)), halves) / (halves @ halves + 1e-9)
    return bool(min(repeats[[3, 6]]) > max(repeats[[2, 4, 8]]))


def _hides_beats(beats: Floats, heard: Accents) -> bool:
    """Whether a slow pulse's off-beats are nearly as strong, with no backbeat to deny them."""
    if 2 * 60 / np.median(np.diff(beats)) > _FASTEST_DOUBLED:
        return False
    turns = (-1) ** np.arange(len(beats))
    bass, treble = (np.cov(peak_near(row, beats), turns)[0, 1] for row in heard[1:])
    if bass * treble < 0 and min(abs(bass), abs(treble)) > _LEAST_BACKBEAT:
        return False
    blurred = _blurred(heard.whole)
    return _accent_at(blurred, beats, 1 / 2) > _EQUAL_SHARE * _accent_at(blurred, beats, 0)


def _in_phase(beats: Floats, heard: Accents) -> Floats:
    """Chords on the off-beat draw the chain there. The bass and the kick stay on the beat."""
    weight = _blurred(heard.whole + _BASS_FOR_PHASE * heard.bass)
    on, first, half, second = (_accent_at(weight, beats, part) for part in (0, 1 / 3, 1 / 2, 2 / 3))
    # Swing is long, then short. The reverse means that the chain lies on the swung notes.
    if first > _EQUAL_SHARE * on and first > 2 * max(half, second):
        return _later_by(beats, 1 / 3)
    return _later_by(beats, 1 / 2) if half > on else beats


def _later_by(beats: Floats, part: float) -> Floats:
    """Each beat, moved by this part of the way to the next."""
    gaps = np.diff(beats)
    return beats + part * np.append(gaps, gaps[-1])


def _accent_at(accent: Floats, beats: Floats, part: float) -> float:
    return float(peak_near(accent, _later_by(beats, part)).mean())


def _chain(accent: Floats, periods: Floats) -> Floats:
    blurred = _blurred(accent)
    tight, loose = _best_chains(blurred, periods)
    is_free = blurred[loose].sum() > _LOOSE_OVER_TIGHT * blurred[tight].sum()
    return (loose if is_free else tight) / FRAME_RATE


def _steady_beats(heard: Accents, bpm: float, through: float | None) -> Floats:
    """Beats at exactly this tempo: `through` that second, on the song's pulse, or from 0 s."""
    accent = heard.whole
    period, seconds = 60 / bpm, len(accent) / FRAME_RATE
    grid = np.arange(int(seconds / period) + 2) * period
    if through is not None:
        return grid + through % period
    phases, blurred = np.arange(0, period, 0.5 / FRAME_RATE), _blurred(accent)
    times = np.arange(len(accent)) / FRAME_RATE
    fits = np.array([np.interp(grid + phase, times, blurred, right=0).mean() for phase in phases])
    is_clear = seconds >= _LEAST_SECONDS and fits.max() > 3.5 * blurred.std() / np.sqrt(len(grid))
    return _in_phase(grid + phases[fits.argmax()], heard) if is_clear else grid


def _moved_to(beats: Floats, second: float, accent: Floats) -> Floats:
    """With a beat near that time. It is taken for a rough one, and the accents place the beat."""
    nearest = int(np.abs(beats[:-1] - second).argmin())
    gap = beats[nearest + 1] - beats[nearest]
    part, slack = (second - beats[nearest]) / gap, min(_ROUGH_SECONDS / gap, 1 / 5)
    if abs(part - round(part)) <= slack:
        return beats
    parts = (part + np.linspace(-slack, slack, 21)) % 1
    frames = np.arange(len(accent)) / FRAME_RATE
    fits = [np.interp(_later_by(beats, tried), frames, accent).mean() for tried in parts]
    return _later_by(beats, parts[np.argmax(fits)])


def _local_periods(accent: Floats, division: int) -> tuple[Floats, float]:
    """The frames to a beat in each second, and how well the song repeats at them."""
    starts = np.arange(0, len(accent), _STEP) - _WINDOW // 2
    starts = starts.clip(0, max(len(accent) - _WINDOW, 0))
    lags = np.outer([1 / division, *_MULTIPLES], _PERIODS)
    repeats = np.array([_repetition(accent[start : start + _WINDOW], lags) for start in starts])
    prior = np.exp(-0.5 * (np.log2(_TEMPOS / _USUAL_BPM) / _SPREAD_OCTAVES) ** 2)
    octaves = np.abs(np.log2(_TEMPOS[:, None] / _TEMPOS))
    path = best_path(repeats * prior, np.minimum(_COST_PER_OCTAVE * octaves, _COST_OF_ANY_JUMP))
    along = repeats[np.arange(len(path)), path]
    return _PERIODS[path], float(along.sum() / max(repeats.any(1).sum(), 1))


def _repetition(window: Floats, lags: Floats) -> Floats:
    """For each tempo, the mean autocorrelation at `lags` (multiples, tempos)."""
    spectrum = np.fft.rfft(_blurred(window), 2 * _WINDOW)
    correlation = np.fft.irfft(np.abs(spectrum) ** 2)[:_WINDOW]
    found = np.interp(lags, np.arange(_WINDOW), correlation / (correlation[0] + 1e-9))
    return found.mean(0).astype(np.float32)


def best_path(gains: Floats, move_costs: Floats) -> np.ndarray:
    """Viterbi: the states through `gains` (steps, states), given costs (to, from) of moving."""
    total, came_from = np.zeros(gains.shape[1]), np.zeros(gains.shape, np.uint8)
    for step, gain in enumerate(gains):
        arrivals = total - move_costs
        came_from[step] = arrivals.argmax(1)
        total = arrivals.max(1) + gain
    path = [int(total.argmax())]
    for origins in came_from[:0:-1]:
        path.append(int(origins[path[-1]]))
    return np.array(path[::-1])


def _best_chains(accent: Floats, periods: Floats) -> Iterator[np.ndarray]:
    """The frames that gather the most accent, less a cost for gaps that differ from the period.

    The tight chain comes first, and then the loose one.
    """
    # Frames before the song gather nothing.
    lead = int(periods.max() * 1.5)
    totals, previous = np.zeros((2, lead + len(accent))), np.zeros((2, len(accent)), np.int32)
    windows, start = sliding_window_view(totals, lead, axis=1), 0
    while start < len(accent):
        gaps, costs = _gaps(periods[start // _STEP])
        # Frames nearer than the shortest gap do not depend on each other.
        stop = min(start + gaps[0], len(accent))
        origins = windows[:, start:stop, lead - gaps[-1] : lead - gaps[0] + 1]
        arrivals = origins[..., ::-1] - costs
        previous[:, start:stop] = np.arange(start, stop) - gaps[arrivals.argmax(2)]
        totals[:, lead + start : lead + stop] = arrivals.max(2) + accent[start:stop]
        start = stop
    last = len(accent) - int(periods[-1])
    for total, before in zip(totals[:, lead:], previous, strict=True):
        chain = [last + int(total[last:].argmax())]
        while before[chain[-1]] >= 0:
            chain.append(int(before[chain[-1]]))
        yield np.array(chain[::-1])


@cache
def _gaps(period: float) -> tuple[np.ndarray, Floats]:
    """The frames that may lie between two beats, and their tight and loose costs (2, 1, gaps)."""
    gaps = np.arange(int(period / 1.5), int(period * 1.5) + 1)
    return gaps, np.multiply.outer([[_TIGHT], [_LOOSE]], np.log(gaps / period) ** 2)


def _blurred(values: Floats) -> Floats:
    kernel = np.array([1, 4, 6, 4, 1], np.float32) / 16
    return np.convolve(values, kernel)[2:-2]


def _moving_mean(values: Floats, width: int) -> Floats:
    padded = np.pad(values, (width // 2 + 1, width - width // 2 - 1), "symmetric")
    sums = np.cumsum(padded, dtype=float)
    return (np.maximum(sums[width:] - sums[:-width], 0) / width).astype(np.float32)


def _evened(beats: Floats, accent: Floats) -> Floats:
    """The beats, moved onto as few steady tempos as will hold them."""
    heard = np.flatnonzero(peak_near(accent, beats) > 1)
    if len(heard) < 4:
        return beats
    # Silence before and after the music says nothing of its tempo.
    beats = beats[heard[0] : heard[-1] + 1]
    if len(beats) > _MOST_STEADY_BEATS:
        return _straightened(beats)
    phase, period = _nearest_grid(beats)
    numbers = np.rint((beats - phase) / period)
    on_grid = np.abs(beats - phase - numbers * period) < _ON_GRID
    if on_grid.mean() < _STEADY_SHARE:
        return _straightened(beats)
    first, last = np.flatnonzero(on_grid)[[0, -1]]
    line = _steady_line(numbers[on_grid], beats[on_grid])
    # A few stray beats at either end are errors, and more are a free opening or ending.
    opening = _straightened(beats[: first + 1])[:-1] if first > 4 else beats[:0]
    ending = _straightened(beats[last:])[1:] if len(beats) - last > 5 else beats[:0]
    steady = np.polyval(line, np.arange(numbers[first], numbers[last] + 1))
    return np.concatenate([opening, steady, ending])


def _nearest_grid(beats: Floats) -> tuple[float, float]:
    """The phase and period of the steady pulse that the most beats agree with."""
    spread = np.arange(-0.025, 0.025, min(0.1 / len(beats), 0.001))
    periods = np.median(np.diff(beats)) * (1 + spread)
    agreement = np.array([np.exp(2j * np.pi / period * beats).mean() for period in periods])
    best = np.abs(agreement).argmax()
    return np.angle(agreement[best]) / (2 * np.pi) * periods[best], periods[best]


def _steady_line(numbers: Floats, beats: Floats) -> tuple[float, float]:
    """Period and phase. A whole number of beats a minute is taken if it fits about as well."""
    period = np.polyfit(numbers, beats, 1)[0]
    whole = 60 / round(60 / period)
    period = whole if abs(whole - period) * np.ptp(numbers) / 2 < _TOLERANCE else period
    return period, float(np.mean(beats - period * numbers))


def _straightened(beats: Floats) -> Floats:
    times = np.concatenate([beats[:1], (beats[:-2] + 2 * beats[1:-1] + beats[2:]) / 4, beats[-1:]])
    corners = _corners(times)
    return np.interp(np.arange(len(times)), corners, times[corners])


def _corners(times: Floats) -> list[int]:
    """The beats between which straight lines stay within the tolerance (Douglas and Peucker)."""
    corners, spans = [0], [(0, len(times) - 1)]
    while spans:
        start, end = spans.pop()
        line = np.linspace(times[start], times[end], end - start + 1)
        errors = np.abs(times[start : end + 1] - line)
        if errors.max() <= _TOLERANCE:
            corners.append(end)
        else:
            worst = start + int(errors.argmax())
            spans += [(worst, end), (start, worst)]
    return corners


def peak_near(values: Floats, times: Floats) -> Floats:
    """The highest of the frames within 30 ms of each time."""
    frames = np.rint(times * FRAME_RATE).astype(int)[:, None] + np.arange(-3, 4)
    return values[frames.clip(0, len(values) - 1)].max(1)


def standardised(values: Floats) -> Floats:
    """In standard deviations from their mean, and at most three."""
    return ((values - values.mean()) / (values.std() + 1e-9)).clip(-3, 3)
