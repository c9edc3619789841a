"""Writing the page, with its code, its data and its audio inside it."""

import base64
import html
import json
from collections.abc import Iterator, Sequence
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
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.task import Transcription
from majl_plugins.inference.transposing import transposed_audio

_RATE, _KBPS_PER_CHANNEL = 32000, 48
_SCRIPTS = ("synths.js", "player.js", "roll.js", "controls.js")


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
    head, tail = _asset("page.html").split("$audio")
    with (folder / "report.html").open("w", encoding="utf-8", errors="replace") as page:
        page.write(
            Template(head).substitute(
                title=html.escape(title),
                byline=html.escape(" · ".join(map(str, filter(None, byline)))),
                style=_asset("page.css"),
                # Without its "<", no name can close the script element.
                data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
            )
        )
        for path in sounds.values():
            encoded = _mp3(path, folder / ".report.mp3", *change)
            page.write(f'<script type="audio/mpeg">{encoded}</script>\n')
        page.write(Template(tail).substitute(script="\n".join(map(_asset, _SCRIPTS))))


def _data(found: Transcription) -> dict[str, Any]:
    """Pitches are MIDI numbers in the song's tuning."""
    parts = [{"name": name, "notes": list(map(_row, notes))} for name, notes in found.parts.items()]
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
    if key := found.key:
        signs = {-2: "\U0001d12b", -1: "\u266d", 0: "", 1: "\u266f", 2: "\U0001d12a"}
        spelt = map(key.spell, range(128))
        data["key"] = str(key)
        data["keyNames"] = [f"{letter}{signs[sharps]}{octave}" for letter, sharps, octave in spelt]
    return data


def _curve(name: str, curve: PitchCurve, tuning: float) -> dict[str, Any]:
    pitches = hz_to_midi(curve.frequencies * 440 / tuning).round(2)
    return {"name": name, "step": float(curve.times[1]), "pitches": pitches.tolist()}


def _row(note: Note) -> list[float]:
    return [round(note.onset, 3), round(note.offset, 3), key_of(note), note.velocity]


def _mp3(path: Path, scratch: Path, semitones: float, speed: float) -> str:
    """Mono or stereo, in base64."""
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
            blocks = transposed_audio(list(blocks), _RATE, semitones, speed)
        with audio_writer(scratch, _RATE, channels, bitrate=_KBPS_PER_CHANNEL * channels) as append:
            for block in blocks:
                append(block)
    encoded = _base64(scratch)
    scratch.unlink()
    return encoded


def _base64(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
