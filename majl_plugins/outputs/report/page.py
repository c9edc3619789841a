"""Writing the page, with its code, its data and its audio inside it."""

import base64
import html
import json
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from majl_plugins.audio.channels import STEREO, mixing_matrix
from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.tags import read_tags
from majl_plugins.audio.writer import audio_writer
from majl_plugins.core.arrays import Floats
from majl_plugins.core.key import Key
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi
from majl_plugins.core.targets import is_voice
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.progress import advance
from majl_plugins.inference.task import Transcription
from majl_plugins.inference.transposing import transposed_audio
from majl_plugins.lyrics.words import sung_lines

_RATE, _KBPS_PER_CHANNEL = 32000, 48
_SCRIPTS = ("synths.js", "player.js", "names.js", "roll.js", "words.js", "controls.js")


def write_report(
    found: Transcription, folder: Path, song: Path, stems: Sequence[str], suffix: str
) -> None:
    """Write `report.html`, with the folder's `notes.mid` and its `stems`, or else the song."""
    sounds = {stem: folder / f"{stem}.{suffix}" for stem in stems} or {"song": song}
    tags = read_tags(song, song.name)
    title = str(tags.get("title") or song.name)
    byline = [tags.get("artist"), song.name if title != song.name else ""]
    data = _data(found) | {
        "stems": list(sounds),
        "midiName": f"{song.stem}.mid",
        "midi": _base64(folder / "notes.mid"),
    }
    # The stems are already in the new key and speed.
    change = (0.0, 1.0) if stems else (found.transposed_by, found.speed)
    copies = {folder / f".report-{place}.mp3": path for place, path in enumerate(sounds.values())}
    _side_by_side([_encode(path, copy, *change) for copy, path in copies.items()])
    head, tail = _asset("page.html").split("$audio")
    start = Template(head).substitute(
        title=html.escape(title),
        byline=html.escape(" · ".join(map(str, filter(None, byline)))),
        style=_asset("page.css"),
        # Without its "<", no name can close the script element.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    with (folder / "report.html").open("w", encoding="utf-8", errors="replace") as page:
        page.write(start)
        for copy in copies:
            page.write(f'<script type="audio/mpeg">{_base64(copy)}</script>\n')
            copy.unlink()
        page.write(Template(tail).substitute(script="\n".join(map(_asset, _SCRIPTS))))


def _data(found: Transcription) -> dict[str, Any]:
    """Pitches are MIDI numbers in the song's tuning."""
    parts = [
        {"name": name, "isSung": is_voice(name), "notes": list(map(_row, notes))}
        for name, notes in found.parts.items()
    ]
    data = {"rate": _RATE, "seconds": found.seconds, "tuning": found.tuning, "parts": parts}
    data |= {"transposedBy": found.transposed_by, "speed": found.speed}
    # A lone curve belongs to the lone part, whatever that is called.
    lone_name = next(iter(found.parts)) if len(found.parts) == 1 else ""
    curves = found.curves or ({lone_name: found.curve} if found.curve else {})
    data["curves"] = [
        _curve(name, curve, found.tuning) for name, curve in curves.items() if len(curve.times) > 1
    ]
    if tempo := found.tempo:
        beats, metre = tempo.beats.round(3).tolist(), str(tempo.metre)
        data["tempo"] = {"bpm": tempo.bpm, "beats": beats, "bars": tempo.bars, "metre": metre}
    keys = [(0.0, found.key), *found.key_changes] if found.key else []
    data["keys"] = [_key(onset, key) for onset, key in keys]
    data["lines"] = [
        [(round(word.onset, 3), round(word.offset, 3), word.text) for word in line]
        for line in sung_lines(found.words)
    ]
    return data


def _key(onset: float, key: Key) -> dict[str, Any]:
    """With each pitch class's place on the line of fifths."""
    names = map(key.spell, range(12))
    spellings = ["FCGDAEB".index(letter) - 1 + 7 * sharps for letter, sharps, _ in names]
    name = str(key).replace("b", "\u266d").replace("#", "\u266f")
    return {"onset": onset, "name": name, "sharps": key.sharps, "spellings": spellings}


def _curve(name: str, curve: PitchCurve, tuning: float) -> dict[str, Any]:
    pitches = hz_to_midi(curve.frequencies * 440 / tuning).round(2)
    return {"name": name, "step": float(curve.times[1]), "pitches": pitches.tolist()}


def _row(note: Note) -> list[float]:
    return [round(note.onset, 3), round(note.offset, 3), key_of(note), note.velocity]


def _side_by_side(encoders: list[Generator[float, None, None]]) -> None:
    """A thread for each. They stop after every block, so that the song can be cancelled."""
    with ExitStack() as stack:
        for encoder in encoders:
            stack.enter_context(closing(encoder))
        pool = stack.enter_context(ThreadPoolExecutor())
        while shares := list(filter(None, pool.map(lambda steps: next(steps, 0), encoders))):
            advance("report", min(shares))


def _encode(path: Path, mp3: Path, semitones: float, speed: float) -> Generator[float, None, None]:
    """Write a small mono or stereo copy, and yield the share that is done after each block."""
    with AudioReader(path, quiet=True) as reader:
        gains = mixing_matrix(reader.layout, STEREO) if reader.channels > 1 else np.ones((1, 1))
        gains = (gains / gains.sum(0).clip(1)).astype(np.float32)
        channels = gains.shape[1]
        convert = resampler(reader.rate, _RATE, channels)

        def converted() -> Iterator[Floats]:
            yield from (convert(block @ gains, False) for block in reader.blocks())
            # Browsers refuse an MP3 of only a frame or two.
            yield convert(np.zeros((reader.rate // 4, channels), np.float32), True)

        blocks = converted()
        if (semitones, speed) != (0, 1):
            blocks = transposed_audio(blocks, _RATE, semitones, speed)
        done, length = 1, max(reader.frames * _RATE / reader.rate / speed, 1)
        kbps = _KBPS_PER_CHANNEL * channels
        with audio_writer(mp3, _RATE, channels, bitrate=kbps, is_preview=True) as append:
            for block in blocks:
                append(block)
                done += len(block)
                yield min(done / length, 1)


def _base64(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
