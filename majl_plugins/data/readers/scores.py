"""Recordings with aligned MIDI files: a user's folder of them, Slakh2100 and BabySlakh."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.notes import NAMES, Note, instrument_of, notes_to_curve, programs_of
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import Target
from majl_plugins.core.track import AudioSource, Part, Splits, Stem, Track
from majl_plugins.data.readers.files import audio_files, audio_under, label_file
from majl_plugins.data.splits import split_by_folder
from majl_plugins.labels.midi import MidiPart, read_midi, read_midi_notes
from majl_plugins.storage import reading_log
from majl_plugins.storage.yaml_files import read_yaml

_MIDI_SUFFIXES = (".mid", ".midi", ".MID", ".MIDI")

# Acoustic piano, distorted guitar and electric bass, as in Hung et al. 2021.
_PAPER_PROGRAMS = {"piano": (0, 1), "guitar": (29, 30), "bass": (33, 34, 35, 36, 37)}
_CHORDAL = (
    "drums",
    "piano",
    "mallets",
    "organ",
    "guitar",
    "strings",
    "harp",
    "choir",
    "brass",
    "synth",
    "other",
)


def read_scores(folder: Path, instruments: Sequence[str] | None = None) -> Splits:
    """`<name>.wav` beside `<name>.mid`; any stems, for testing, are `<name>/<instrument>.wav`.

    A MIDI track is the instrument that its name mentions, or else the one that its program plays.
    """
    found = audio_under(folder)
    stem_folders = {audio.with_suffix("") for audio in found}
    tracks = []
    for audio in (path for path in found if path.parent not in stem_folders):
        choices = [audio.with_suffix(suffix) for suffix in _MIDI_SUFFIXES]
        midi = label_file(next(filter(Path.is_file, choices), choices[0]), audio)
        names = dict.fromkeys(_instrument(midi, part, instruments) for part in read_midi(midi))
        if not names:
            raise MajlError(f"{midi}: holds no notes, apart from any drums.")
        home = audio.with_suffix("")
        stems = (
            {k: (AudioSource(v),) for k, v in audio_files(home).items()} if home.is_dir() else {}
        )
        parts = [
            Part(name, partial(_notes, midi, name, instruments), stems.get(name, ()))
            for name in names
        ]
        name = home.relative_to(folder).as_posix()
        tracks.append(Track(name, (AudioSource(audio),), parts=tuple(parts)))
    if not tracks:
        raise MajlError(f"{folder}: holds no audio.")
    return split_by_folder(tracks)


def _instrument(path: Path, part: MidiPart, instruments: Sequence[str] | None) -> str:
    played = instrument_of(part.program)
    for name in sorted(instruments or NAMES, key=len, reverse=True):
        if re.search(rf"(?<![^\W\d_]){re.escape(name)}(?![^\W\d_])", part.name, re.IGNORECASE):
            return name
    if instruments and played not in instruments:
        raise MajlError(
            f"{path}: has an unknown instrument: the track {part.name!r} plays {played} (program "
            f"{part.program}). Name the track after one of {', '.join(instruments)}."
        )
    return played


def _notes(path: Path, name: str, instruments: Sequence[str] | None) -> list[Note]:
    parts = [part for part in read_midi(path) if _instrument(path, part, instruments) == name]
    return sorted(note for part in parts for note in part.notes)


def read_slakh(
    folder: Path,
    instruments: Sequence[str] = tuple(_PAPER_PROGRAMS),
    programs: Mapping[str, Sequence[int]] | None = None,
    bass_shift: int = -12,
    targets: Sequence[Target] = (),
) -> Splits:
    """A mixture is the sum of the stems of `instruments`, which `programs` may redefine.

    Slakh's basses sound `bass_shift` semitones from their MIDI notes. With `targets`, the mixture
    holds every stem.
    """
    if targets:
        return _slakh_stems(folder, bass_shift)
    known = {name: programs_of(name) for name in NAMES} | _PAPER_PROGRAMS | dict(programs or {})
    if unknown := [name for name in instruments if name not in known]:
        raise MajlError(f"{folder}: {unknown_name('instrument', unknown[0], known)}")
    names = {program: name for name in instruments for program in known[name]}
    tracks = []
    for index in _slakh_indexes(folder):
        song, stems, parts = index.parent, index.parent / "stems", []
        reading_log.pass_over(song, f"only the stems of {', '.join(instruments)} are mixed")
        # The metadata's flags can be wrong, so the files decide what was rendered.
        rendered = audio_files(stems) if stems.is_dir() else {}
        for stem, program in _programs(index).items():
            if program in names and stem in rendered:
                midi = label_file(song / "MIDI" / f"{stem}.mid", rendered[stem])
                notes = partial(_shifted, midi, bass_shift * (instrument_of(program) == "bass"))
                parts.append(Part(names[program], notes, (AudioSource(rendered[stem]),)))
        if parts and song.parent.name != "omitted":
            parts.sort(key=lambda part: list(instruments).index(part.instrument))
            mixture = tuple(source for part in parts for source in part.audio)
            tracks.append(Track(song.relative_to(folder).as_posix(), mixture, parts=tuple(parts)))
    if not tracks:
        raise MajlError(f"{folder}: holds no Slakh track with any of {', '.join(instruments)}.")
    return split_by_folder(tracks)


def _slakh_indexes(folder: Path) -> list[Path]:
    return sorted([*folder.glob("Track*/metadata.yaml"), *folder.glob("*/Track*/metadata.yaml")])


def _slakh_stems(folder: Path, bass_shift: int) -> Splits:
    """Instruments that play one note at a time have their MIDI notes for pitch labels."""
    tracks = []
    for index in _slakh_indexes(folder):
        song, programs, stems = index.parent, _programs(index), []
        reading_log.pass_over(song, "the mixture is the sum of the stems")
        for stem, path in (
            audio_files(song / "stems") if (song / "stems").is_dir() else {}
        ).items():
            name = instrument_of(programs[stem]) if stem in programs else "drums"
            midi, shift = song / "MIDI" / f"{stem}.mid", bass_shift if name == "bass" else 0
            has_pitch = name not in _CHORDAL and midi.is_file()
            pitch = partial(_as_curve, midi, shift) if has_pitch else None
            stems.append(Stem(name, (AudioSource(path),), pitch))
        if stems and song.parent.name != "omitted":
            tracks.append(Track(song.relative_to(folder).as_posix(), stems=tuple(stems)))
    if not tracks:
        raise MajlError(f"{folder}: holds no Slakh track with stems.")
    return split_by_folder(tracks)


def _as_curve(path: Path, semitones: int) -> PitchCurve:
    return notes_to_curve(_shifted(path, semitones))


def _programs(index: Path) -> dict[str, int]:
    try:
        stems = read_yaml(index)["stems"].items()
        return {name: int(stem["program_num"]) for name, stem in stems if not stem.get("is_drum")}
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise MajlError(f"{index}: does not list `stems`, each with its `program_num`.") from error


def _shifted(path: Path, semitones: int) -> list[Note]:
    return [note._replace(pitch=note.pitch + semitones) for note in read_midi_notes(path)]
