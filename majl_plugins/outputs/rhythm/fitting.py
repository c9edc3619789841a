"""Fitting the notes of any decoder to their song's tuning, tempo and grid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import soxr

from majl_plugins.audio.reader import downmix
from majl_plugins.core.arrays import Floats
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import semitones_from_440
from majl_plugins.core.tempo import TempoMap
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Decoder, Transcription
from majl_plugins.outputs.rhythm.beats import accents, evened, steady_beats, tempo_map, track_beats
from majl_plugins.outputs.rhythm.spectra import RATE, OnsetMeter, PartialMeter

# The voice is turned down by 30 dB: a band then decides, and a lone voice still does.
_VOICE_REMOVED = 0.97
# A song is a cappella if that leaves less than this share of its energy.
_A_CAPPELLA_SHARE = 0.05

# In steps: how late a note may start because its own step is taken.
_LONGEST_DELAY = 1.5


class SongMeter:
    """Keeps about 5 MB for an hour of audio."""

    def __init__(self, rate: int) -> None:
        self._rate, self._samples = rate, 0
        self._resampler = soxr.ResampleStream(rate, RATE, 1, quality="LQ") if rate != RATE else None
        self._onsets, self._partials = OnsetMeter(), PartialMeter()
        self._energy = self._band_energy = 0.0

    @property
    def seconds(self) -> float:
        """How much it has heard."""
        return self._samples / self._rate

    @property
    def has_band(self) -> bool:
        """Whether it has heard more than a voice."""
        return self._band_energy >= _A_CAPPELLA_SHARE * self._energy

    def add(self, mixture: Floats, voice: Floats | None = None) -> None:
        """Take the next mono samples, and the voice among them if it is known."""
        self._samples += len(mixture)
        band = mixture if voice is None else mixture - _VOICE_REMOVED * voice
        self._energy += float(np.square(mixture).sum())
        self._band_energy += float(np.square(band).sum())
        self._measure(band, False)

    def finish(self, bpm: float | None = None) -> tuple[float, TempoMap | None]:
        """The Hz of A, and the tempo map: at `bpm` if given, and else None without a clear beat."""
        self._measure(np.zeros(0), True)
        tuning = self._partials.tuning(not self.has_band)
        accent, bass = map(accents, self._onsets.strengths())
        beats = steady_beats(accent, bpm) if bpm else track_beats(accent)
        if len(beats) < 2:
            return tuning, None
        beats = beats if bpm else evened(beats, accent)
        return tuning, tempo_map(beats, self.seconds, bass, self._partials.chroma())

    def _measure(self, samples: Floats, is_last: bool) -> None:
        samples = np.ascontiguousarray(samples, np.float32)
        if self._resampler:
            samples = self._resampler.resample_chunk(samples, is_last)
        self._onsets.add(samples, is_last)
        self._partials.add(samples, is_last)


def quantize(
    notes: Sequence[Note], tempo: TempoMap, steps_per_beat: int, *, one_voice: bool
) -> list[Note]:
    """Each note lasts a step or more, and overlaps no other in its voice, or else on its key."""
    lanes: dict[int, list[Note]] = defaultdict(list)
    for note in sorted(notes):
        onset, offset = (tempo.to_beats(note[:2]) * steps_per_beat).tolist()
        lanes[0 if one_voice else round(note.pitch)].append(Note(onset, offset, *note[2:]))
    snapped = []
    for lane in lanes.values():
        for first, last, note in _steps(lane):
            onset, offset = tempo.to_seconds([first / steps_per_beat, last / steps_per_beat])
            snapped.append(Note(float(onset), float(offset), *note[2:]))
    return sorted(snapped)


def _steps(lane: list[Note]) -> Iterator[tuple[int, int, Note]]:
    """For notes timed in steps. Where they come faster than the grid, the longer ones stay."""
    placed: list[tuple[int, Note]] = []
    for note in lane:
        step = max(round(note.onset), placed[-1][0] + 1 if placed else 0)
        if step - note.onset <= _LONGEST_DELAY:
            placed.append((step, note))
        elif note.offset - note.onset > placed[-1][1].offset - placed[-1][1].onset:
            placed[-1] = placed[-1][0], note
    for index, (step, note) in enumerate(placed, 1):
        end = max(round(note.offset), step + 1)
        yield step, min(end, placed[index][0]) if index < len(placed) else end, note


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
