"""A song's key, and how notes are spelt in it."""

import re
from typing import NamedTuple

from majl_plugins.core.errors import MajlError

_LETTERS = "FCGDAEB"
_NAME = re.compile(
    r"([A-Ga-g])[ -]?((?i:#|♯|sharp|b|♭|flat))?[ :-]?(M|m|(?i:maj|major|min|minor))?"
)
# A minor key's tonic lies this many fifths above that of the major key with its signature.
_MINOR_FIFTHS = 3
_MOST_SIGNS = 7


class Key(NamedTuple):
    """A major or minor key.

    Args:
        sharps: The number of sharps in its signature, from -7 to 7. Flats are negative.
        minor: Whether it is the minor key of that signature.

    >>> str(Key.named("F#m").transposed(-1))
    'F minor'
    """

    sharps: int = 0
    minor: bool = False

    @classmethod
    def named(cls, name: str) -> "Key":
        """From a name such as `Eb`, `F#m` or `B flat minor`."""
        if not (match := _NAME.fullmatch(str(name).strip())):
            raise MajlError(f"--key must be a key such as G, Eb, F#m or 'Bb minor', not {name!r}.")
        letter, sign, mode = match.groups("")
        minor = mode == "m" or mode.lower().startswith("min")
        fifths = _LETTERS.index(letter.upper()) - 1
        if sign:
            fifths += 7 if sign.lower() in ("#", "♯", "sharp") else -7
        key = cls(fifths - _MINOR_FIFTHS if minor else fifths, minor)
        # No signature writes G sharp major, so it becomes A flat major.
        return key if abs(key.sharps) <= _MOST_SIGNS else cls.on(key.tonic, minor)

    @classmethod
    def on(cls, tonic: int, minor: bool) -> "Key":
        """The key on that pitch class (C is 0) with the fewest signs; of six, with flats."""
        major_tonic = tonic + 3 if minor else tonic
        return cls((7 * major_tonic + 6) % 12 - 6, minor)

    @property
    def tonic(self) -> int:
        """Its pitch class, from 0 for C."""
        return 7 * self._tonic_fifths % 12

    @property
    def tonic_name(self) -> str:
        """Such as `F#` or `Bb`."""
        letter, sharps = _spelt(self._tonic_fifths)
        return letter + {-1: "b", 0: "", 1: "#"}[sharps]

    def transposed(self, semitones: int) -> "Key":
        """The key that many semitones higher."""
        return Key.on(self.tonic + semitones, self.minor) if semitones % 12 else self

    def spell(self, midi: int, rising: bool = False) -> tuple[str, int, int]:
        """A note's letter, its sharps (flats are negative) and its octave. Middle C's is 4.

        A note outside the scale gets its usual name, or a sharp if it is `rising` by a semitone.
        """
        # In C major the usual names run from E flat to G sharp, and in A minor from B flat.
        # A key with sharps lowers its sixth, as a natural is easier to read than one more sharp.
        usual = 2 if self.minor else 4 if self.sharps > 0 else 3
        lowest = self.sharps - (1 if rising else usual)
        fifths = lowest + (7 * midi - lowest) % 12
        is_leading_note = self.minor and fifths == self._tonic_fifths + 5
        if abs(_spelt(fifths)[1]) > 1 and not is_leading_note:
            fifths += 12 if fifths < 0 else -12
        letter, sharps = _spelt(fifths)
        return letter, sharps, (midi - sharps) // 12 - 1

    def __str__(self) -> str:
        return f"{self.tonic_name} {'minor' if self.minor else 'major'}"

    @property
    def _tonic_fifths(self) -> int:
        return self.sharps + _MINOR_FIFTHS if self.minor else self.sharps


def _spelt(fifths: int) -> tuple[str, int]:
    """The letter and sharps of the note that many fifths above C."""
    sharps, place = divmod(fifths + 1, 7)
    return _LETTERS[place], sharps
