"""A song's key, and where it changes."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.key import Key
from majl_plugins.core.notes import Note, key_of
from majl_plugins.outputs.rhythm.beats import best_path, standardised
from majl_plugins.outputs.rhythm.spectra import CHROMA_RATE

# How often each pitch class from the tonic up is heard, in major and in minor (Temperley 2007).
_PROFILES = {
    False: (0.748, 0.06, 0.488, 0.082, 0.67, 0.46, 0.096, 0.715, 0.104, 0.366, 0.057, 0.4),
    True: (0.712, 0.084, 0.474, 0.618, 0.049, 0.46, 0.105, 0.747, 0.404, 0.067, 0.133, 0.33),
}
# So many notes count half as much as the band. Each counts for its seconds, up to the second.
_NOTES_FOR_KEY, _LONGEST_NOTE = 20, 1.0
# The notes of each signature (12, 12), and how many steps of a fifth lie between two of those.
_SCALES = np.array([np.roll([1, 0, 1, 0, 1, 1, 0, 1, 0, 1, 0, 1], tonic) for tonic in range(12)])
_FIFTHS = np.abs((7 * np.subtract.outer(range(12), range(12)) + 6) % 12 - 6)
# In seconds of sound outside the scale. Music leans to the next key without a new signature.
_COST_OF_CHANGE = np.select([_FIFTHS == 0, _FIFTHS == 1], [0, 8.0], 2.8)


def find_keys(
    notes: Sequence[Note], chroma: Floats | None, bars: Floats
) -> list[tuple[float, Key]]:
    """Each key with the second at which it starts, which is one of the `bars`, from 0 s on.

    The band's `chroma` is (frames, 12). Without it, the notes decide alone.
    """
    places = np.searchsorted(bars, [note.onset + 0.05 for note in notes]) - 1
    lengths = np.minimum([note.offset - note.onset for note in notes], _LONGEST_NOTE)
    sung, counts = np.zeros((len(bars), 12)), np.bincount(places, minlength=len(bars))
    np.add.at(sung, (places, np.array([key_of(note) % 12 for note in notes])), lengths)
    band = shares = sung
    if chroma is not None:
        rows = np.searchsorted(bars, np.arange(len(chroma)) / CHROMA_RATE, "right") - 1
        band = np.zeros_like(sung)
        np.add.at(band, rows, chroma)
        # Each second counts alike, unless it is nearly silent.
        seconds = np.bincount(rows, minlength=len(bars))[:, None] / CHROMA_RATE
        level = band.sum(1, keepdims=True)
        shares = seconds * band / np.maximum(level, level.mean() / 4 + 1e-30)

    def key_from(rows: Sequence[int]) -> Key:
        return _best_key(sung[rows].sum(0), band[rows].sum(0), counts[rows].sum())

    path = best_path((shares + sung / 2) @ _SCALES.T, _COST_OF_CHANGE)
    parts = [list(rows) for _, rows in groupby(range(len(bars)), path.__getitem__)]
    # Neighbours whose keys turn out to have one signature are one part.
    same = groupby(parts, lambda rows: key_from(rows).sharps)
    parts = [[row for rows in own for row in rows] for _, own in same]
    return [(float(bars[rows[0]]), key_from(rows)) for rows in parts]


def _best_key(sung: Floats, band: Floats, notes: int) -> Key:
    trust = notes / (notes + _NOTES_FOR_KEY)
    heard = trust * standardised(sung) + standardised(band / (band.max() or 1))
    fits = {
        Key.on(tonic, minor): standardised(np.roll(profile, tonic)) @ heard
        for minor, profile in _PROFILES.items()
        for tonic in range(12)
    }
    return max(fits, key=lambda key: fits[key])
