"""Praat's PitchTier and Pitch objects, in its long, short and spreadsheet text forms."""

import logging
import re
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.units import LATEST_SECONDS
from majl_plugins.storage.tables import parse_number

logger = logging.getLogger(__name__)

_START = re.compile(r'\s*(File type = )?"?oo(Text|Binary)File')


def is_praat(text: str) -> bool:
    """Whether a file's text is a Praat object."""
    return bool(_START.match(text[:100]))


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
    times, hz = _points(numbers) if kind == "PitchTier" else _frames(numbers)
    if not (
        len(times) and 0 <= times[0] <= times[-1] <= LATEST_SECONDS and all(np.diff(times) > 0)
    ):
        raise MajlError(f"{path}: damaged: its times do not rise from 0 s, within 24 hours.")
    if len(times) != numbers[2]:
        logger.warning(
            "%s: cut off or edited: it announces %g values, but holds %d, up to %.2f s.",
            *(path, numbers[2], len(times), times[-1]),
        )
    return times, hz.clip(0), kind


def _points(numbers: list[float]) -> tuple[Floats, Floats]:
    """After the start, end and count come pairs of time and pitch."""
    hz = np.array(numbers[4::2])
    return np.array(numbers[3::2])[: len(hz)], hz


def _frames(numbers: list[float]) -> tuple[Floats, Floats]:
    """A frame is its intensity, a count, and that many candidates, the first of them chosen."""
    step, first, ceiling = numbers[3:6]
    hz, place = [], 7
    while place + 3 < len(numbers) and numbers[place + 1] >= 1:
        hz.append(numbers[place + 2] if numbers[place + 2] < ceiling else 0.0)
        place += 2 + 2 * int(numbers[place + 1])
    return np.array([first + step * index for index in range(len(hz))]), np.array(hz)
