"""Recognising a song's files by their content, for releases that recorded no digest of them."""

import re
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import VOICE_STEMS

# The share of a song's energy by which its stems may miss it. MP3 loses the most.
_LARGEST_ERROR = {"wav": 1e-6, "flac": 1e-2, "mp3": 0.25}
_MOST_BYTES = 128 << 20
# No other program writes these in just this way.
_OWN_FORMS = {
    "f0.csv": rb"time,frequency,confidence\n(?:\d+\.\d{6},\d+\.\d{3},\d\.\d{4}\n)++\Z",
    "multi_f0.csv": rb"time(?:,frequency\d){4}\n(?:\d+\.\d{6}(?:,\d+\.\d{3}){4}\n)++\Z",
    "notes.csv": rb"onset,offset,midi,velocity,frequency(?:,instrument)?\n"
    rb"(?:(?:\d+\.\d{4},){2}\d+,\d+,\d+\.\d\d(?:,[^\n]*)?\n)*+\Z",
    "report.html": rb'<!doctype html>\n<html lang="en">\n.*?'
    rb'(?:<script type="audio/mpeg">|<img alt="Pitch curve and notes over the spectrogram")',
}
# Other programs might write these, so they prove nothing alone.
_COMMON_FORMS = {
    "notes.mid": rb"MThd\0\0\0\x06\0(?:\0\0\x01|\x01\0[^\x01])\x01\xe0",
    "plot.png": rb"\x89PNG.{,64}Matplotlib",
}
# Folders without a record lack this file. Made now, it would disagree with the one beside it.
ADDED_LATER = {"notes.csv": "notes.mid"}


class Recognised(NamedTuple):
    """Files that are `listed` as outputs, those of them that look `intact`, and the `proved` ones.

    `is_this_song` is None if nothing tells which song they are of.
    """

    listed: set[str]
    intact: set[str]
    proved: set[str]
    is_this_song: bool | None


def recognise(
    folder: Path, names: Collection[str], song: Path, stems: Sequence[str], only_stems: bool
) -> Recognised:
    """Which of these files look like outputs. The model gives `stems`, and perhaps nothing else."""
    intact = _in_form(folder, names, _OWN_FORMS | _COMMON_FORMS)
    has_witness = bool(intact & _OWN_FORMS.keys())
    listed, matching, others = set(intact), set[str](), set[str]()
    # A musician's own tracks add up to their song too.
    for files in _stem_sets(names, stems) if intact or only_stems else []:
        with suppress(MajlError):
            (matching if _add_up(song, [folder / n for n in files]) else others).update(files)
    if matching:
        intact |= matching
        listed |= matching | ((_OWN_FORMS | _COMMON_FORMS).keys() & names)
    elif has_witness:
        listed |= others
    is_this_song = bool(matching) if matching or others else None
    return Recognised(listed, intact, intact if has_witness else set(), is_this_song)


def likely_stems(folder: Path, names: Collection[str], stems: Sequence[str]) -> set[str]:
    """A whole set of stems beside another file in the form of an output."""
    found = {name for files in _stem_sets(names, stems) for name in files}
    return found if found and _in_form(folder, names, _OWN_FORMS | _COMMON_FORMS) else set()


def _in_form(folder: Path, names: Collection[str], forms: dict[str, bytes]) -> set[str]:
    found = set()
    for name in forms.keys() & names:
        path = folder / name
        with suppress(OSError):
            is_plain = path.is_file() and not path.is_symlink()
            if is_plain and path.stat().st_size <= _MOST_BYTES:
                found |= {name} if re.match(forms[name], path.read_bytes(), re.DOTALL) else set()
    return found


def _stem_sets(names: Collection[str], stems: Sequence[str]) -> list[list[str]]:
    kinds = filter(None, {VOICE_STEMS, tuple(stems)})
    sets = [[f"{stem}.{suffix}" for stem in kind] for kind in kinds for suffix in _LARGEST_ERROR]
    return [files for files in sets if all(name in names for name in files)]


def _add_up(source: Path, stems: list[Path]) -> bool:
    with ExitStack() as stack:
        readers = [stack.enter_context(AudioReader(path, quiet=True)) for path in (source, *stems)]
        if len({(reader.rate, reader.channels) for reader in readers}) > 1:
            return False
        streams = [reader.blocks() for reader in readers]
        waiting = [np.zeros((0, readers[0].channels), np.float32)] * len(readers)
        energy = error = 0.0
        while True:
            waiting = [w if len(w) else next(s, w) for w, s in zip(waiting, streams, strict=True)]
            if not (count := min(map(len, waiting))):
                break
            song, *parts = (block[:count] for block in waiting)
            energy += float(np.square(song).sum())
            error += float(np.square(song - sum(parts)).sum())
            waiting = [block[count:] for block in waiting]
    return not any(map(len, waiting)) and error <= _LARGEST_ERROR[stems[0].suffix[1:]] * energy
