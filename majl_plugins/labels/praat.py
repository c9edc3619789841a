"""Praat's PitchTier and Pitch objects, in its long, short and spreadsheet text forms."""

import re
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.units import LATEST_SECONDS
from majl_plugins.storage.tables import parse_number

PRAAT_START = re.compile(r'\s*(File type = )?"?oo(Text|Binary)File')


def parse_praat(path: Path, text: str) -> tuple[Floats, Floats, str]:
    """Seconds, Hz with 0 where unvoiced, and the object's class."""
    if "ooBinaryFile" in text[:100]:
        raise MajlError(f"{path}: a binary Praat file. Save it from Praat as a text file.")
    _, title, body = [*re.split(r"\n\s*", text.strip(), maxsplit=2), "", ""][:3]
    kind = title.rpartition("=")[2].strip('" \t').removesuffix(" 1")
    if kind not in ("PitchTier", "Pitch"):
        raise MajlError(f"{path}: a Praat {kind[:30]!r}, but labels need a Pitch or a PitchTier.")
    # The long form is the short one with a name before each number, and headings between.
    words = re.sub(r"(?m)!.*|^.*: *$|^.*=", "", body).split()
    numbers = [number for number in map(parse_number, words) if number is not None]
    if len(numbers) < max(len(words), 5 if kind == "PitchTier" else 11):
        raise MajlError(f"{path}: a Praat {kind} that is empty, or has words among its numbers.")
    # After a PitchTier's start, end and count come pairs of time and pitch.
    times, hz = np.array(numbers[3:-1:2]), np.array(numbers[4::2])
    if kind == "Pitch":
        times, hz = _frames(numbers)
    if not len(times) or times[0] < 0 or times[-1] > LATEST_SECONDS or any(np.diff(times) <= 0):
        raise MajlError(f"{path}: damaged: its times do not rise from 0 s, within 24 hours.")
    if len(times) != numbers[2]:
        raise MajlError(f"{path}: cut off: it has {len(times)} of its {numbers[2]:g} values.")
    return times, hz.clip(0), kind


def _frames(numbers: list[float]) -> tuple[Floats, Floats]:
    """A frame is its intensity, a count, and that many candidates, the first of them chosen."""
    step, first, ceiling = numbers[3:6]
    hz, place = [], 7
    while place + 3 < len(numbers) and numbers[place + 1] >= 1:
        hz.append(numbers[place + 2] if numbers[place + 2] < ceiling else 0.0)
        place += 2 + 2 * int(numbers[place + 1])
    return np.array([first + step * index for index in range(len(hz))]), np.array(hz)
