"""What a model hears of recorded and of generated singing, beside the notes that were sung."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soxr
from scipy.ndimage import uniform_filter1d

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.model_info import without_octaves
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.core.track import Track
from majl_plugins.data.loading import LoadedTrack, with_length
from majl_plugins.data.synthesis.tones import RATE, STEPS_PER_SECOND, voice_of
from majl_plugins.inference.chunks import Piece
from majl_plugins.inference.options import Options
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.placement import run_model
from majl_plugins.outputs.learned_notes import Voice
from majl_plugins.tasks.melody.scoring import load_for, run_on_stem
from majl_plugins.tasks.melody.task import MelodyDecoder

_INTERVALS = (0, 0, 0, 1, -1, 1, -1, 2, -2, 2, -2, 3, -3, 4, -4, 5, -5, 7, -7, 12, -12)
_LOWEST_KEY, _HIGHEST_KEY = 40, 86

_BALANCE_DB = (-5, 4)
_LINE_SECONDS = 8
_DELAYS_SECONDS = np.arange(-0.06, 0.23, 0.02)
# A sung pitch settles about this long after its note starts.
_SETTLING_SECONDS = 0.02
_SAME_KEY_SEMITONES = 0.6


def sing_line(rng: np.random.Generator, seconds: int) -> tuple[Floats, Floats]:
    """Audio at level 1, and rows of onset, offset and MIDI pitch."""
    times = np.arange(seconds * STEPS_PER_SECOND) / STEPS_PER_SECOND
    notes = _melody(rng, seconds)
    # The pitch changes when the note before ends, so that a slide lies within a slur or a rest.
    pitch = notes[np.searchsorted(notes[:-1, 1], times, "right"), 2]
    pitch = uniform_filter1d(pitch, int(rng.choice([1, 1, 6, 12, 20, 30])))
    loudness, scoop = np.zeros(len(times)), rng.choice([0, 0, 0, 1, 2.5])
    rise, fall = rng.choice([0.003, 0.01, 0.025, 0.05], 2)
    for first, last in _breaths(notes):
        shape = np.minimum((times - first) / rise, (last - times) / fall).clip(0, 1)
        loudness += shape * 10 ** (rng.uniform(-4, 0) / 20)
        since = (times - first).clip(0)
        pitch -= (shape > 0) * scoop * rng.random() * np.exp(-since / rng.uniform(0.02, 0.06))
    vibrato = np.sin(2 * np.pi * rng.uniform(4.5, 7) * times + rng.uniform(0, 6.28))
    pitch += rng.choice([0, 0, 0.3, 0.6, 1.2]) * rng.uniform(0.7, 1) * vibrato
    loudness *= 1 + rng.choice([0, 0, 0.1, 0.25]) * vibrato
    audio = voice_of(rng, midi_to_hz(pitch), loudness)
    if rng.random() < 0.2:
        second = midi_to_hz(pitch + rng.choice([-9, -8, -5, -4, -3, 3, 4, 7]))
        audio += 10 ** (rng.uniform(-14, -6) / 20) * voice_of(rng, second, loudness)
    noise = 10 ** (rng.uniform(-90, -30) / 20) * rng.standard_normal(len(audio))
    return audio + noise, notes


def _melody(rng: np.random.Generator, seconds: int) -> Floats:
    key = rng.integers(_LOWEST_KEY, _HIGHEST_KEY) + rng.uniform(-0.5, 0.5)
    beat, slur_share = np.exp(rng.uniform(np.log(0.12), np.log(0.8))), rng.random()
    notes, onset = [], rng.choice([0, rng.uniform(0.1, 1)])
    while onset < seconds - 0.1:
        offset = min(onset + beat * rng.choice([1, 1, 1, 1.5, 2, 4]), seconds)
        notes.append((onset, offset, key))
        interval = rng.choice(_INTERVALS)
        key += interval if _LOWEST_KEY <= key + interval <= _HIGHEST_KEY else -interval
        is_slurred = interval and rng.random() < slur_share
        rest = rng.choice([rng.uniform(0.01, 0.06), rng.uniform(0.03, 0.15), rng.uniform(0.1, 0.7)])
        onset = offset + (0 if is_slurred else rest)
    return np.array(notes)


def _breaths(notes: Floats) -> Floats:
    """The start and end of each run of slurred notes."""
    is_apart = notes[1:, 0] > notes[:-1, 1]
    return np.column_stack([notes[[True, *is_apart], 0], notes[[*is_apart, True], 1]])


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
        gain = rms(audio) / rms(backing) * 10 ** (-rng.uniform(*_BALANCE_DB) / 20)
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
    voice = decoder.voice()
    return voice._replace(bands_db=voice.bands_db[:])
