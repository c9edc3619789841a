"""The files that hold a song's notes, whichever task found them."""

from pathlib import Path

import numpy as np

from majl_plugins.audio.tags import read_tags
from majl_plugins.core.key import Key
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.notes import Note
from majl_plugins.core.tempo import Metre, TempoMap
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import stems_wanted
from majl_plugins.inference.task import Transcription
from majl_plugins.labels.midi import midi_bytes
from majl_plugins.labels.note_table import format_note_table
from majl_plugins.lyrics.files import midi_lyrics
from majl_plugins.lyrics.words import underlay
from majl_plugins.outputs.report.page import write_report
from majl_plugins.outputs.rhythm.fitting import steps_per_beat
from majl_plugins.outputs.sung_words import WORD_FILES, sung_part, write_word_files


def note_file_names(options: Options) -> list[str]:
    """What `write_note_files` makes."""
    asked = {"score.musicxml": options.score, **dict.fromkeys(WORD_FILES, options.has_lyrics)}
    asked |= {"plot.png": options.plot, "report.html": options.report}
    return ["notes.mid", "notes.csv", *(name for name in asked if asked[name])]


def write_note_files(
    found: Transcription, folder: Path, song: Path, options: Options, source: str, model: ModelInfo
) -> None:
    """A part without a name is called `source`, such as `vocals`, on its track and its staff."""
    parts = {name or source: notes for name, notes in found.parts.items()}
    curves = found.curves or ({source: found.curve} if found.curve else {})
    bends = curves if options.pitch_bends else {}
    singer = (sung_part(found) or source) if found.words else ""
    tempo, changes, lyrics = found.tempo, found.key_changes, {singer: midi_lyrics(found.words)}
    midi = midi_bytes(
        parts, tempo, found.tuning, found.key, bends, key_changes=changes, lyrics=lyrics
    )
    (folder / "notes.mid").write_bytes(midi)
    (folder / "notes.csv").write_bytes(format_note_table(found.parts, found.tuning).encode())
    tags = read_tags(song, song.name) if options.score or found.words else {}
    heading = str(tags.get("title") or song.stem), str(tags.get("artist") or "")
    if found.words:
        write_word_files(found, folder, song, options, singer, *heading)
    if options.score:
        from majl_plugins.outputs.score.musicxml import musicxml_bytes

        steps = steps_per_beat(options.grid, tempo) if tempo and options.quantize else None
        tempo = tempo or _without_beat(found.notes, Metre.named(options.metre or "4/4"))
        key, words = found.key or Key(), {singer: underlay(found.words)}
        score = musicxml_bytes(parts or {source: []}, tempo, key, *heading, steps, changes, words)
        (folder / "score.musicxml").write_bytes(score)
    if options.plot:
        from majl_plugins.outputs.plot import draw_melody

        (folder / "plot.png").write_bytes(draw_melody(song, found))
    if options.report:
        write_report(found, folder, song, stems_wanted(model, options), options.format)


def _without_beat(notes: list[Note], metre: Metre) -> TempoMap:
    """120 beats a minute, whose bars count from the first note."""
    first = max(notes[0].onset if notes else 0, 1e-3)
    beats = np.array([0, first, first + 0.5])
    return TempoMap(beats, (0, 1, 1 + metre.beats), metre.beat_quarters)
