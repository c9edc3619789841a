"""Slakh2100 (Manilow et al. 2019) and BabySlakh: rendered stems, each with its MIDI file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import explained, refuse_unknown, require
from majl_plugins.core.notes import NAMES, Note, instrument_of, notes_to_curve, programs_of
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import Target
from majl_plugins.core.track import AudioSource, Part, Splits, Stem, Track
from majl_plugins.data.inventory import leave_out
from majl_plugins.data.readers.files import audio_files, label_file
from majl_plugins.data.splits import split_by_folder
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.storage import reading_log
from majl_plugins.storage.yaml_files import read_yaml

# Acoustic piano, distorted guitar and electric bass, as in Hung et al. 2021.
_PAPER_PROGRAMS = {"piano": (0, 1), "guitar": (29, 30), "bass": (33, 34, 35, 36, 37)}
_CHORDAL = (
    *("drums", "piano", "mallets", "organ", "guitar", "strings"),
    *("harp", "choir", "brass", "synth", "other"),
)
# The one bass that sounds as its MIDI file says.
_UNSHIFTED_PATCH = "scarbee_jay_bass_slap_both.nkm"


class _Rendered(NamedTuple):
    """A stem that sounds `shift` semitones from its MIDI file. Drums have no `program`."""

    audio: Path
    midi: Path
    program: int | None
    shift: int


def read_slakh(
    folder: Path,
    instruments: Sequence[str] = tuple(_PAPER_PROGRAMS),
    programs: Mapping[str, Sequence[int]] | None = None,
    bass_shift: int = -12,
    targets: Sequence[Target] = (),
    earlier: bool = False,
) -> Splits:
    """A mixture is the sum of the stems of `instruments`, which `programs` may redefine.

    Most of Slakh's basses sound `bass_shift` semitones from their MIDI notes. With `targets`, the
    mixture holds every stem. No piece trains that is held out in another rendering.
    """
    known = {name: programs_of(name) for name in NAMES} | _PAPER_PROGRAMS | dict(programs or {})
    refuse_unknown("instrument", () if targets else instruments, known)
    indexes = [*folder.glob("Track*/metadata.yaml"), *folder.glob("*/Track*/metadata.yaml")]
    mixed = "the stems" if targets else f"the stems of {', '.join(instruments)}"
    tracks, pieces = [], {}
    for index in sorted(indexes):
        reading_log.pass_over(index.parent, f"the mixture is the sum of {mixed}")
        name = index.parent.relative_to(folder).as_posix()
        pieces[name], rendered = _read_index(index, bass_shift)
        stems = tuple(map(_stem, rendered)) if targets else ()
        parts = () if targets else _parts(rendered, {name: known[name] for name in instruments})
        if (stems or parts) and index.parent.parent.name != "omitted":
            tracks.append(Track(name, tuple(p.audio[0] for p in parts), parts=parts, stems=stems))
    require(tracks, f"{folder}: holds no Slakh track with any of {mixed}.")
    splits = split_by_folder(tracks)
    held_out = set() if earlier else {pieces[t.name] for t in (*splits.valid, *splits.test)} - {""}
    leave_out([t for t in splits.train if pieces[t.name] in held_out], "the piece is held out")
    return replace(splits, train=[t for t in splits.train if pieces[t.name] not in held_out])


def _read_index(index: Path, bass_shift: int) -> tuple[str, list[_Rendered]]:
    """What identifies the piece, and its stems. The files decide which were rendered."""
    home, rendered = index.parent, []
    files = audio_files(home / "stems") if (home / "stems").is_dir() else {}
    with explained(f"{index}: does not list `stems`, each with its `program_num`", Exception):
        metadata = read_yaml(index)
        stems = {name: stem for name, stem in metadata["stems"].items() if not stem.get("is_drum")}
        for name, audio in files.items():
            program = int(stems[name]["program_num"]) if name in stems else None
            is_bass = program is not None and instrument_of(program) == "bass"
            is_shifted = is_bass and stems[name].get("plugin_name") != _UNSHIFTED_PATCH
            midi = home / "MIDI" / f"{name}.mid"
            rendered.append(_Rendered(audio, midi, program, bass_shift if is_shifted else 0))
    return str(metadata.get("UUID", "")), rendered


def _parts(rendered: list[_Rendered], programs: Mapping[str, Sequence[int]]) -> tuple[Part, ...]:
    """In the order of the instruments. A program that two of them list is the later one's."""
    names = {program: name for name, own in programs.items() for program in own}
    return tuple(
        Part(name, partial(_notes, label_file(audio, midi), shift), (AudioSource(audio),))
        for name in programs
        for audio, midi, program, shift in rendered
        if program is not None and names.get(program) == name
    )


def _stem(stem: _Rendered) -> Stem:
    """An instrument that plays one note at a time has its MIDI notes for pitch labels."""
    name = "drums" if stem.program is None else instrument_of(stem.program)
    has_pitch = name not in _CHORDAL and stem.midi.is_file()
    pitch = partial(_curve, stem.midi, stem.shift) if has_pitch else None
    return Stem(name, (AudioSource(stem.audio),), pitch)


def _curve(path: Path, semitones: int) -> PitchCurve:
    return notes_to_curve(_notes(path, semitones))


def _notes(path: Path, semitones: int) -> list[Note]:
    return [note._replace(pitch=note.pitch + semitones) for note in read_midi_notes(path)]
