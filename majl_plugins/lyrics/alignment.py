"""When each letter of a text is sung: Kaldi's Viterbi search through a graph of its lines.

Any line may be passed over, and anything may be sung between two lines. Costs are in nats.
"""

from collections.abc import Callable, Sequence

import kaldi_decoder
import kaldifst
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
_GAIN, _MOST_COST = 3.5, 8.0
# A letter that the text lacks: between lines, and within one. A frame of silence in a line.
_COST_BETWEEN, _COST_WITHIN, _COST_OF_PAUSE = 1.0, 4.0, 0.5
# Of the frames in which no letter is heard, the search takes one in so many.
_THINNING = 3
# The search keeps so many places in the text, and none that costs this much more than the best.
# A chorus that the text lacks can put a wrong path several hundred ahead for a while.
_MOST_PLACES, _BEAM = 4000, 1000.0
# Letters that cost more than this on average must lead those of the words in reverse order: each
# by the first of these, and all together by the second times the root of their number.
_CLEAR_COST, _LEAST_LEAD, _CHANCE_LEAD = 1.5, 0.2, 2.0
_NO_FIT = "the lyrics do not fit the singing. Are they this song's, and in the model's language?"

# A word as the model's columns.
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
    table = np.hstack([costs, held, np.minimum(none, stray + _COST_BETWEEN)])
    letters = np.array([letter for line in lines for word in line for letter in word])
    rows, is_between, total = _search(lines, table)
    placed = rows >= 0
    count = placed.sum()
    require(count, _NO_FIT)
    if table[rows[placed], letters[placed]].mean() > _CLEAR_COST:
        lead = _search([line[::-1] for line in lines], table)[2] - total
        require(lead > _LEAST_LEAD * count + _CHANCE_LEAD * np.sqrt(count), _NO_FIT)
    likeliest = costs.argmin(1)
    others = kept[is_between & (likeliest != blank) & (np.diff(likeliest, prepend=blank) != 0)]
    return np.where(placed, kept[rows] * STEP, np.nan), others * STEP


def _search(
    lines: Sequence[Sequence[Spelling]], table: Floats
) -> tuple[np.ndarray, np.ndarray, float]:
    """The row of each letter or -1, whether each row lies between lines, and the path's cost.

    The `table` has the costs of starting each letter, of holding each, and of any singing.
    """
    # An arc is: from, to, its column counted from 1, its mark, and its cost. Column 0 takes no
    # frame. A mark of 1 says nothing, and the letters' marks count from 2.
    anything, arcs, state, count = table.shape[1], [], 0, 0
    for line in lines:
        before = state
        arcs.append(f"{state} {state} {anything} 1")
        for letter in (letter for word in line for letter in word):
            arcs.append(f"{state} {state + 1} {letter + 1} {count + 2} {-_GAIN}")
            state, count = state + 1, count + 1
            arcs.append(f"{state} {state} {anything // 2 + letter + 1} 1")
        # The small cost keeps the nearer lines in view.
        arcs += [f"{state} {state + 1} 0 0", f"{before} {state + 1} 0 0 1"]
        state += 1
    graph = kaldifst.compile("\n".join([*arcs, f"{state} {state} {anything} 1", str(state)]))
    limits = kaldi_decoder.FasterDecoderOptions(beam=_BEAM, max_active=_MOST_PLACES)
    decoder = kaldi_decoder.FasterDecoder(graph, limits)
    decoder.decode(kaldi_decoder.DecodableCtc(np.ascontiguousarray(-table, np.float32)))
    _, columns, marks, cost = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
    rows = np.full(count + 2, -1)
    rows[marks] = np.arange(len(marks))
    return rows[2:], np.array(columns) == anything, cost.value1 + cost.value2
