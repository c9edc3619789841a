"""Where the lyrics meet the rest of a song: its voice, its notes and its folder."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from majl_plugins.audio.reader import AudioReader, downmix
from majl_plugins.audio.writer import audio_writer
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.notes import Note
from majl_plugins.core.targets import ACCOMPANIMENT, BACKING, is_voice
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.options import Options
from majl_plugins.inference.progress import advance
from majl_plugins.inference.task import Transcription
from majl_plugins.inference.transposing import transposed_audio
from majl_plugins.lyrics.files import lrc, ultrastar, word_table
from majl_plugins.lyrics.speech import RATE
from majl_plugins.lyrics.words import Syllable

logger = logging.getLogger(__name__)

_SOUND = "ultrastar.flac"
WORD_FILES = ("words.csv", "lyrics.lrc", "ultrastar.txt", _SOUND)


def sung_part(found: Transcription) -> str:
    """The name of the part that has the words."""
    return max(found.parts, key=lambda name: (is_voice(name), name != BACKING))


class SungVoice:
    """Keeps the voice for the speech model, which takes 4 MB a minute."""

    def __init__(self, rate: int) -> None:
        self._convert = resampler(rate, RATE, 1)
        self._blocks: list[Floats] = []

    def add(self, samples: Floats) -> None:
        """Take the next mono samples."""
        self._blocks.append(self._convert(samples[:, None], False))

    def with_words(self, found: Transcription, options: Options) -> Transcription:
        """With the words and a note for each syllable, or else with the `lyrics_error`."""
        from majl_plugins.lyrics.setting import set_lyrics

        try:
            require(self._blocks, "--lyrics needs a model that separates the voice.")
            voice = np.concatenate([*self._blocks, self._convert(self._blocks[0][:0], True)])[:, 0]
            self._blocks.clear()
            name, progress = sung_part(found), partial(advance, "lyrics")
            curve, text = found.curves.get(name, found.curve), options.lyrics_text or ""
            assert curve
            words, notes = set_lyrics(
                text, voice, curve, found.parts[name], options.lyrics_model, progress
            )
        except MajlError as error:
            return replace(found, lyrics_error=str(error))
        if unsung := sorted({word.line for word in words if not word.syllables}):
            first = " ".join(word.text for word in words if word.line == unsung[0])
            logger.warning(
                "%d line(s) of the lyrics were not heard, such as: %.80s", len(unsung), first
            )
        return replace(found, words=words, parts=found.parts | {name: notes})


def with_notes_moved(
    found: Transcription, move: Callable[[list[Note]], list[Note]]
) -> Transcription:
    """Syllables follow their notes. One whose notes are left out joins the note before."""
    parts = {name: move(notes) for name, notes in found.parts.items()}
    if not found.words:
        return replace(found, parts=parts)
    notes = found.parts[sung_part(found)]
    # In place of its velocity, each note carries its number through the move.
    moved = move([note._replace(velocity=number) for number, note in enumerate(notes)])
    origins = np.array([notes[note.velocity].onset for note in moved])

    def followed(own: Syllable) -> Syllable:
        first, end = np.searchsorted(origins, own[:2])
        last = max(end - 1, 0)
        return Syllable(moved[min(first, last)].onset, moved[last].offset, own.text)

    words = [word._replace(syllables=tuple(map(followed, word.syllables))) for word in found.words]
    return replace(found, parts=parts, words=words)


def write_word_files(
    found: Transcription,
    folder: Path,
    song: Path,
    options: Options,
    stem: str,
    title: str,
    artist: str,
) -> None:
    """The `WORD_FILES`. UltraStar's also names the voice's `stem`, if it is one of two."""
    headers = {"TITLE": title, "ARTIST": artist or "Unknown", "MP3": _SOUND, "AUDIO": _SOUND}
    if not (options.notes_only or options.all_stems or options.only or options.stems[1:]):
        stems = {"VOCALS": stem, "INSTRUMENTAL": ACCOMPANIMENT}
        headers |= {key: f"{name}.{options.format}" for key, name in stems.items()}
    name, bpm = sung_part(found), found.tempo.bpm if found.tempo else 120
    curve = found.curves.get(name, found.curve)
    assert curve
    texts = (
        word_table(found.words),
        lrc(found.words, title, artist),
        ultrastar(found.words, found.parts[name], curve, bpm, headers),
    )
    for file, text in zip(WORD_FILES, texts, strict=False):
        (folder / file).write_bytes(text.encode(errors="replace"))
    _write_sound(song, folder / _SOUND, options)


def _write_sound(song: Path, path: Path, options: Options) -> None:
    """The format asks for the whole song, in the notes' key and speed."""
    with AudioReader(song, quiet=True) as reader:
        blocks: Iterable[Floats] = reader.blocks()
        channels = 2 if reader.channels == 2 else 1
        if reader.channels > 2:
            blocks = (downmix(block)[:, None] for block in blocks)
        if options.changes_song:
            blocks = transposed_audio(list(blocks), reader.rate, options.transpose, options.speed)
        with audio_writer(path, reader.rate, channels, depth=16) as append:
            for block in blocks:
                append(block.clip(-1, 1))
