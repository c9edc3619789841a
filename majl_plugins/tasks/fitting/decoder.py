"""Fits the notes of any decoder to the song that they come from."""

from dataclasses import replace

import numpy as np

from majl_plugins.core.pitch_curve import Floats, semitones_from_440
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Decoder, Transcription
from majl_plugins.io.audio_reader import downmix
from majl_plugins.tasks.fitting.quantizing import quantize
from majl_plugins.tasks.fitting.song_meter import SongMeter


class SongAwareDecoder(Decoder):
    """Is told the song's tuning, and whether a band plays, before it finishes."""

    tuning: float = 440.0
    has_band: bool = False


class FittingDecoder(Decoder):
    """Wraps a decoder whose notes count from A = 440 Hz. Audio is at `rate`.

    A `melody` is one voice with fractional pitches, and other notes are whole keys. With
    `separates_voice`, the model's target is that voice.
    """

    def __init__(
        self, inner: Decoder, rate: int, options: Options, *, melody: bool, separates_voice: bool
    ) -> None:
        self._inner, self._options, self._meter = inner, options, SongMeter(rate)
        self._melody, self._separates_voice = melody, separates_voice
        self._ahead: list[Floats] = []

    def add_mixture(self, samples: Floats) -> None:
        """It waits for its voice, if one is coming."""
        if self._separates_voice:
            self._ahead.append(_mono(samples))
        else:
            self._meter.add(_mono(samples))

    def add(self, target: Floats, activations: Floats) -> None:
        """Both go on to the inner decoder."""
        self._inner.add(target, activations)
        if self._separates_voice:
            mixture, rest = np.split(np.concatenate(self._ahead), [len(target)])
            self._ahead = [rest]
            self._meter.add(mixture, _mono(target))

    def finish(self) -> Transcription:
        """The inner decoder's, with the tuning and the tempo map, and its notes fitted to them."""
        inner, options = self._inner, self._options
        tuning, tempo = self._meter.finish(options.bpm)
        tuning = float(options.tuning or tuning)
        if isinstance(inner, SongAwareDecoder):
            inner.tuning, inner.has_band = tuning, self._meter.has_band
        found, shift = inner.finish(), semitones_from_440(tuning)
        if not self._melody:
            shift = round(shift) if options.tuning else 0
        parts = {}
        for name, notes in found.parts.items():
            parts[name] = [note._replace(pitch=note.pitch - shift) for note in notes]
            if options.quantize and tempo:
                steps = int(options.grid) // 4
                parts[name] = quantize(parts[name], tempo, steps, one_voice=self._melody)
        return replace(found, parts=parts, tuning=tuning, tempo=tempo, seconds=self._meter.seconds)


def _mono(samples: Floats) -> Floats:
    return samples if samples.ndim == 1 else downmix(samples)
