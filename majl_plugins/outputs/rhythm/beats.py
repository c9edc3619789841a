"""From onset strength to beats (Ellis 2007), and on to a tempo map with a lead-in and bars."""

from itertools import pairwise

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.tempo import TempoMap
from majl_plugins.outputs.rhythm.spectra import CHROMA_RATE, FRAME_RATE

_TEMPOS = np.geomspace(50, 220, 150)
_PERIODS = 60 * FRAME_RATE / _TEMPOS
_USUAL_BPM, _SPREAD_OCTAVES = 115, 0.9
_WINDOW, _STEP = 10 * FRAME_RATE, FRAME_RATE
# A beat also repeats at these multiples of its period.
_MULTIPLES = (0.5, 1, 2, 4)
# In correlation times seconds: to move the tempo by an octave, and at most for any jump.
_COST_PER_OCTAVE, _COST_OF_ANY_JUMP = 8.0, 4.0
# A loose chain of beats follows rubato, but syncopation too, so it must gather clearly more.
_TIGHT, _LOOSE, _LOOSE_OVER_TIGHT = 400, 100, 1.08
# Correlations under the first are no pulse. Chance adds the second over the root of the seconds.
_LEAST_PULSE, _CHANCE_PULSE = 0.05, 0.3
_LEAST_SECONDS = 4

# A song has one tempo if this share of its beats lies within so many seconds of it.
_STEADY_SHARE, _ON_GRID = 0.8, 0.035
# In any other song, one tempo serves for as long as it keeps the beats this near, in seconds.
_TOLERANCE = 0.015
# The search for one tempo grows with the square of the beats, and no single song has more.
_MOST_STEADY_BEATS = 5000
_SHORTEST_LEAD_IN = 0.2
_BASS_WEIGHT = 0.5
# In standard deviations of a beat's evidence for starting a bar.
_COST_OF_ODD_BAR = 10.0
# Three beats to a bar must gather this many times the evidence of four.
_THREE_OVER_FOUR = 1.25


def accents(strength: Floats) -> Floats:
    """Onset strength over its local mean, scaled so that quiet passages count too."""
    rise = strength - _moving_mean(strength, FRAME_RATE // 2)
    power = _moving_mean(rise**2, 4 * FRAME_RATE)
    return (rise / np.sqrt(power + 0.02 * power.mean() + 1e-30)).astype(np.float32)


def track_beats(accent: Floats) -> Floats:
    """The beats' seconds, or none where nothing repeats clearly."""
    if len(accent) < _LEAST_SECONDS * FRAME_RATE:
        return np.zeros(0)
    periods, pulse = _local_periods(accent)
    if pulse < _LEAST_PULSE + _CHANCE_PULSE / np.sqrt(len(accent) / FRAME_RATE):
        return np.zeros(0)
    blurred = _blurred(accent)
    tight, loose = (_best_chain(blurred, periods, tightness) for tightness in (_TIGHT, _LOOSE))
    is_free = blurred[loose].sum() > _LOOSE_OVER_TIGHT * blurred[tight].sum()
    return (loose if is_free else tight) / FRAME_RATE


def steady_beats(accent: Floats, bpm: float) -> Floats:
    """Beats at exactly this tempo: on the song's pulse if it has this one, and else from 0 s."""
    period, seconds = 60 / bpm, len(accent) / FRAME_RATE
    grid = np.arange(int(seconds / period) + 2) * period
    phases, blurred = np.arange(0, period, 0.5 / FRAME_RATE), _blurred(accent)
    times = np.arange(len(accent)) / FRAME_RATE
    fits = np.array([np.interp(grid + phase, times, blurred, right=0).mean() for phase in phases])
    is_clear = seconds >= _LEAST_SECONDS and fits.max() > 3.5 * blurred.std() / np.sqrt(len(grid))
    return grid + phases[fits.argmax()] * is_clear


def _local_periods(accent: Floats) -> tuple[Floats, float]:
    """The frames to a beat in each second, and how well the song repeats at them."""
    starts = np.arange(0, len(accent), _STEP) - _WINDOW // 2
    starts = starts.clip(0, max(len(accent) - _WINDOW, 0))
    repeats = np.array([_repetition(accent[start : start + _WINDOW]) for start in starts])
    prior = np.exp(-0.5 * (np.log2(_TEMPOS / _USUAL_BPM) / _SPREAD_OCTAVES) ** 2)
    octaves = np.abs(np.log2(_TEMPOS[:, None] / _TEMPOS))
    path = best_path(repeats * prior, np.minimum(_COST_PER_OCTAVE * octaves, _COST_OF_ANY_JUMP))
    along = repeats[np.arange(len(path)), path]
    return _PERIODS[path], float(along.sum() / max(repeats.any(1).sum(), 1))


def _repetition(window: Floats) -> Floats:
    """For each tempo, the mean autocorrelation at its multiples."""
    spectrum = np.fft.rfft(_blurred(window), 2 * _WINDOW)
    correlation = np.fft.irfft(np.abs(spectrum) ** 2)[:_WINDOW]
    lags = np.outer(_MULTIPLES, _PERIODS)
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


def _best_chain(accent: Floats, periods: Floats, tightness: float) -> np.ndarray:
    """The frames that gather the most accent, less a cost for gaps that differ from the period."""
    total, previous = np.zeros(len(accent)), np.zeros(len(accent), np.int32)
    start = 0
    while start < len(accent):
        period = periods[start // _STEP]
        gaps = np.arange(int(period / 1.5), int(period * 1.5) + 1)
        # Frames nearer than the shortest gap do not depend on each other.
        frames = np.arange(start, min(start + gaps[0], len(accent)))
        origins = frames[:, None] - gaps
        arrivals = np.where(origins >= 0, total[origins.clip(0)], 0)
        arrivals -= tightness * np.log(gaps / period) ** 2
        previous[frames] = frames - gaps[arrivals.argmax(1)]
        total[frames] = arrivals.max(1) + accent[frames]
        start = frames[-1] + 1
    last = len(accent) - int(periods[-1])
    chain = [last + int(total[last:].argmax())]
    while previous[chain[-1]] >= 0:
        chain.append(int(previous[chain[-1]]))
    return np.array(chain[::-1])


def _blurred(values: Floats) -> Floats:
    kernel = np.array([1, 4, 6, 4, 1], np.float32) / 16
    return np.convolve(values, kernel)[2:-2]


def _moving_mean(values: Floats, width: int) -> Floats:
    padded = np.pad(values, (width // 2 + 1, width - width // 2 - 1), "symmetric")
    sums = np.cumsum(padded, dtype=float)
    return (np.maximum(sums[width:] - sums[:-width], 0) / width).astype(np.float32)


def evened(beats: Floats, accent: Floats) -> Floats:
    """The beats, moved onto as few steady tempos as will hold them."""
    heard = np.flatnonzero(_peak_near(accent, beats) > 1)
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


def tempo_map(beats: Floats, seconds: float, bass: Floats, chroma: Floats) -> TempoMap:
    """Carry the beats on to both ends of the song, and group them into bars."""
    first, last = beats[1] - beats[0], beats[-1] - beats[-2]
    before = beats[0] - first * np.arange(int(beats[0] / first) + 1, 0, -1)
    after = beats[-1] + last * np.arange(1, int(max(seconds - beats[-1], 0) / last) + 3)
    beats = np.concatenate([before, beats, after])
    # A beat just after 0 s moves there: a lead-in so short is a tempo that DAWs refuse.
    beats = np.append(0, beats[beats >= min(_SHORTEST_LEAD_IN, first / 2)])
    return TempoMap(beats, _bars(_bar_evidence(beats, bass, chroma)))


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


def _bar_evidence(beats: Floats, bass: Floats, chroma: Floats) -> Floats:
    """A bar tends to start with a change of harmony, and with a bass note or drum."""
    edges = np.rint(beats * CHROMA_RATE).astype(int).clip(0, len(chroma))
    within = np.array([chroma[start:end].sum(0) for start, end in pairwise([*edges, len(chroma)])])
    padded = np.pad(_unit(within), ((2, 1), (0, 0)))
    earlier, later = _unit(padded[:-3] + padded[1:-2]), _unit(padded[2:-1] + padded[3:])
    change = np.linalg.norm(later - earlier, axis=1) * (earlier.any(1) & later.any(1))
    return _standardised(change) + _BASS_WEIGHT * _standardised(_peak_near(bass, beats))


def _bars(evidence: Floats) -> tuple[int, ...]:
    """Bars of three or of four, with an odd one wherever the count clearly moves."""
    (in_three, threes), (in_four, fours) = (_count(evidence, length) for length in (3, 4))
    is_three = in_three > _THREE_OVER_FOUR * in_four and in_three > in_four + _COST_OF_ODD_BAR / 2
    starts, length = (threes, 3) if is_three else (fours, 4)
    starts = sorted({0, *starts})
    return (*starts, starts[-1] + length)


def _count(evidence: Floats, length: int) -> tuple[float, list[int]]:
    """The evidence that the best bars of this length gather, and their first beats."""
    places = np.arange(length)
    costs = _COST_OF_ODD_BAR * (places[:, None] != (places + 1) % length)
    path = best_path(evidence[:, None] * (places == 0), costs)
    starts = np.flatnonzero(path == 0)
    return float(evidence[starts].sum() - costs[path[1:], path[:-1]].sum()), starts.tolist()


def _peak_near(values: Floats, times: Floats) -> Floats:
    frames = np.rint(times * FRAME_RATE).astype(int)[:, None] + np.arange(-3, 4)
    return values[frames.clip(0, len(values) - 1)].max(1)


def _unit(rows: Floats) -> Floats:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)


def _standardised(values: Floats) -> Floats:
    return ((values - values.mean()) / (values.std() + 1e-9)).clip(-3, 3)
