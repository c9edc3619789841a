"""What a model hears of a recording, beside the notes that were sung."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soxr

from majl_plugins.core.joint import JointModel
from majl_plugins.core.note_frames import without_octaves
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.track import Track
from majl_plugins.data.loading import LoadedTrack, with_length
from majl_plugins.data.prepared import rms
from majl_plugins.data.synthesis.tones import RATE
from majl_plugins.inference.chunks import Piece, run_model
from majl_plugins.inference.options import Options
from majl_plugins.systems.sung_notes.lines import sing_line
from majl_plugins.tasks.melody.decoder import MelodyDecoder
from majl_plugins.tasks.melody.learned_notes import Voice
from majl_plugins.tasks.melody.tracks import load_for, run_on_stem

_BALANCE_DB = (-5, 4)
_LINE_SECONDS = 8
_DELAYS_SECONDS = np.arange(-0.06, 0.23, 0.02)
# A sung pitch settles about this long after its note starts.
_SETTLING_SECONDS = 0.02
_SAME_KEY_SEMITONES = 0.6


class Take(NamedTuple):
    """`notes` are rows of onset, offset and MIDI pitch. `rough` ones are only near the truth."""

    voice: Voice
    notes: Floats
    rough: bool = False


def listen_to(model: JointModel, track: Track, backings: Sequence[Track], seed: int) -> list[Take]:
    """The track as it is. With `backings` it is a solo, and is heard over one of them too."""
    part, audio = track.parts[0], load_for(model, track).mixture
    notes = np.array(part.notes(), float).reshape(-1, 4)[:, :3]
    if not backings:
        voices = [_voice(model, run_model(model, audio))]
    else:
        rng = np.random.default_rng([seed, zlib.crc32(track.name.encode(errors="replace"))])
        backing = load_for(model, backings[int(rng.integers(len(backings)))]).mixture
        backing = backing[(rng.integers(len(backing)) + np.arange(len(audio))) % len(backing)]
        gain = rms(audio) / max(rms(backing), 1e-8) * 10 ** (-rng.uniform(*_BALANCE_DB) / 20)
        remix = audio + np.float32(gain) * backing
        voices = [_as_stem(model, audio), _voice(model, run_model(model, remix))]
    if part.rough:
        notes[:, :2] += delay_of(notes, voices[0], model.hop / model.sample_rate)
    return [Take(voice, notes, part.rough) for voice in voices if len(notes)]


def generated_take(model: JointModel, seed: int, index: int) -> Take:
    """A generated line, whose notes are exact."""
    audio, notes = sing_line(np.random.default_rng([seed, index]), _LINE_SECONDS)
    rate, _, channels = model.audio_format
    audio = soxr.resample(audio.astype(np.float32), RATE, rate)
    audio = with_length(audio, _LINE_SECONDS * rate)
    return Take(_as_stem(model, audio[:, None].repeat(channels, 1) if channels else audio), notes)


def delay_of(notes: Floats, voice: Voice, step: float) -> float:
    """How long after its rough notes a voice sings their keys, in any octave."""
    times = np.arange(len(voice.pitch)) * step
    notes = notes[np.argsort(notes[:, 0])]

    def agreement(delay: float) -> float:
        onset, offset, key = notes[(np.searchsorted(notes[:, 0], times - delay) - 1).clip(0)].T
        is_on_key = np.abs(without_octaves(voice.pitch - key)) < _SAME_KEY_SEMITONES
        return float(
            voice.confidence @ (is_on_key & (onset < times - delay) & (times - delay < offset))
        )

    return float(max(_DELAYS_SECONDS, key=agreement)) - _SETTLING_SECONDS if len(notes) else 0.0


def _as_stem(model: JointModel, audio: Floats) -> Voice:
    """A voice alone needs no separating."""
    return _voice(model, run_on_stem(model, LoadedTrack(audio, audio, None)))


def _voice(model: JointModel, piece: Piece) -> Voice:
    decoder = MelodyDecoder(model, Options())
    decoder.add(*map(np.asarray, piece))
    return decoder.voice()
