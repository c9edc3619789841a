"""When each letter of a text is sung. Costs are in nats.

Any line may be passed over, and anything may be sung between two lines. torchaudio's aligner can
pass over nothing, and a beam search goes astray at a chorus that the text lacks.
"""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import require
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.lyrics.speech import HOP, RATE, SpeechModel

STEP = HOP / RATE
# In frames: how far from the voice's sound a pause starts, how far the model still listens, and
# the most that it hears at once.
_NEAR, _REACH, _WINDOW = 6, 15, 600
# The gain for placing a letter, and the most that a letter costs where it is not heard.
_GAIN, _MOST_COST = 4.0, 8.0
# A letter that the text lacks: between lines, and within one. A frame of silence in a line.
_COST_BETWEEN, _COST_WITHIN, _COST_OF_PAUSE = 1.0, 4.0, 0.5
# For passing over a line. Of two equal lines, this chooses the first.
_COST_OF_PASSING = 1.0
# Of the frames in which no letter is heard, the search takes one in so many.
_THINNING = 3
# The most that one search takes: about six minutes, and more letters than are sung in that time.
_MOST_ROWS, _MOST_LETTERS, _MOST_WORDS = 10_000, 6000, 16
# Letters that cost more than this on average must lead those of the words in reverse order: each
# by the first of these, and all together by the second times the root of their number.
_CLEAR_COST, _LEAST_LEAD, _CHANCE_LEAD = 1.5, 0.2, 2.0
_NO_FIT = "the lyrics do not fit the singing. Are they this song's, and in the model's language?"

# Letters as the model's columns.
Spelling = Sequence[int]


def listen(
    voice: Floats, curve: PitchCurve, model: SpeechModel, progress: Callable[[float], None]
) -> tuple[Floats, np.ndarray]:
    """Each column's cost in each frame, over that of the likeliest; and which frames are pauses."""
    frames = voice[: len(voice) // HOP * HOP].reshape(-1, HOP)
    voiced = curve.at((np.arange(len(frames)) + 0.5) * STEP) > 0
    require(voiced.any(), "no singing was found to put the lyrics under.")
    power = np.square(frames).mean(1)
    # Rap and whispers have no pitch, but are nearly as loud.
    sounds = voiced | (power > np.median(power[voiced]) / 10)
    left = np.flatnonzero(_around(sounds, _REACH))
    costs = np.full((len(frames), model.columns), _MOST_COST, np.float32)
    costs[:, model.blank], level, total = 0, _around(power, _NEAR), len(left)
    while len(left):
        # A window ends where the voice is softest.
        cuts = left[_WINDOW // 2 : min(_WINDOW, len(left) - _WINDOW // 6)]
        count = _WINDOW // 2 + level[cuts].argmin() if len(left) > _WINDOW else len(left)
        heard = model.hear(frames[left[:count]].ravel())
        costs[left[:count]], left = heard.max(1, keepdims=True) - heard, left[count:]
        progress(1 - len(left) / total)
    return costs.clip(max=_MOST_COST), _around(sounds, _NEAR) == 0


def _around(values: Floats, reach: int) -> Floats:
    """The sum of so many values to either side."""
    return np.convolve(values, np.ones(2 * reach + 1))[reach:-reach]


def align(
    lines: Sequence[Sequence[Spelling]], costs: Floats, pauses: np.ndarray, blank: int
) -> tuple[Floats, Floats]:
    """The second of each letter, NaN in a line that is not sung; and those of other singing."""
    stray = np.delete(costs, blank, 1).min(1)
    kept = np.flatnonzero((stray < _MOST_COST) | (np.arange(len(costs)) % _THINNING == 0))
    costs, stray, none = costs[kept], stray[kept, None], costs[kept, blank, None]
    held = np.minimum(costs, np.minimum(none, stray + _COST_WITHIN))
    held += _COST_OF_PAUSE * (pauses[kept] * np.diff(kept, prepend=-1))[:, None]
    table = np.hstack([costs, held]) - np.minimum(none, stray + _COST_BETWEEN)
    # Words that were pasted without line breaks are passed over a few at a time.
    parts = [
        line[at : at + _MOST_WORDS] for line in lines for at in range(0, len(line), _MOST_WORDS)
    ]
    spelt = [[*chain(*part)] for part in parts]
    rows, total = _search(spelt, table)
    placed = rows >= 0
    require(count := placed.sum(), _NO_FIT)
    if costs[rows[placed], np.concatenate(spelt)[placed]].mean() > _CLEAR_COST:
        lead = _search([[*chain(*part[::-1])] for part in parts], table)[1] - total
        require(lead > _LEAST_LEAD * count + _CHANCE_LEAD * np.sqrt(count), _NO_FIT)
    likeliest = costs.argmin(1)
    is_other = (likeliest != blank) & (np.diff(likeliest, prepend=blank) != 0)
    is_other[rows[placed]] = False
    return np.where(placed, kept[rows] * STEP, np.nan), kept[is_other] * STEP


def _search(lines: Sequence[Spelling], table: Floats) -> tuple[np.ndarray, float]:
    """The row of each letter or -1, and the cost. A long song is searched stretch by stretch."""
    edges = np.cumsum([0, *map(len, lines)])
    rows, total, start, line = np.full(edges[-1], -1), 0.0, 0, 0
    while line < len(lines) and start < len(table):
        end = min(np.searchsorted(edges, edges[line] + _MOST_LETTERS), len(lines))
        found, cost = _viterbi(lines[line:end], table[start : start + _MOST_ROWS])
        rows[edges[line] : edges[end]], total = np.where(found < 0, -1, found + start), total + cost
        # The lines in the last third are searched again, with what follows them.
        start += _MOST_ROWS if start + _MOST_ROWS >= len(table) else 2 * _MOST_ROWS // 3
        firsts = rows[edges[:-1]]
        line = np.flatnonzero((firsts >= 0) & (firsts < start)).max(initial=-1) + 1
        rows[edges[line] :] = -1
        start = max(start, rows.max() + 1)
    return rows, total


def _viterbi(lines: Sequence[Spelling], table: Floats) -> tuple[np.ndarray, float]:
    """The `table` has what starting each letter costs, then holding it, over any other singing.

    The states are the letters, with a gap before each line and after the last.
    """
    letters = np.array([*chain(*([-1, *line] for line in lines)), -1])
    held, gaps = letters + table.shape[1] // 2, np.flatnonzero(letters < 0)
    # A gap is reached from itself, or from any earlier gap or end of a line.
    exits = np.sort([*gaps, *(gaps[1:] - 1)])
    passed = _COST_OF_PASSING * (np.arange(1, len(exits) + 1) // 2)
    totals = np.where(letters < 0, _COST_OF_PASSING * (np.cumsum(letters < 0) - 1), np.inf)
    starts = np.zeros((len(table), len(letters)), bool)
    leaving = np.zeros((len(table), len(exits)), np.float32)
    for row, costs in enumerate(table):
        leaving[row] = totals[exits] - passed
        started = totals[:-1] + (costs - _GAIN)[letters[1:]]
        totals += costs[held]
        starts[row, 1:] = started < totals[1:]
        np.minimum(totals[1:], started, out=totals[1:])
        totals[gaps] = (np.minimum.accumulate(leaving[row]) + passed)[::2]
    rows, state = np.full(len(letters), -1), exits[totals[exits].argmin()]
    for row in reversed(range(len(table))):
        if letters[state] < 0:
            state = exits[leaving[row, exits <= state].argmin()]
        elif starts[row, state]:
            rows[state], state = row, state - 1
    return rows[letters >= 0], totals[exits].min()
