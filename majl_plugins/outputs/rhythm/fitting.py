"""Fitting the notes of any decoder to their song's tuning, tempo, key and grid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import soxr
from numpy.typing import ArrayLike

from majl_plugins.audio.reader import downmix
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.key import Key
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import semitones_from_440
from majl_plugins.core.tempo import Metre, TempoMap
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Decoder, Transcription
from majl_plugins.outputs.rhythm.bars import Given, tempo_map
from majl_plugins.outputs.rhythm.beats import (
    Accents,
    accents,
    evened,
    moved_to,
    standardised,
    steady_beats,
    track_beats,
)
from majl_plugins.outputs.rhythm.spectra import RATE, OnsetMeter, PartialMeter

# The voice is turned down by 30 dB: a band then decides, and a lone voice still does.
_VOICE_REMOVED = 0.97
# A song is a cappella if that leaves less than this share of its energy.
_A_CAPPELLA_SHARE = 0.05

# How often each pitch class from the tonic up is heard, in major and in minor (Temperley 2007).
_KEY_PROFILES = {
    False: (0.748, 0.06, 0.488, 0.082, 0.67, 0.46, 0.096, 0.715, 0.104, 0.366, 0.057, 0.4),
    True: (0.712, 0.084, 0.474, 0.618, 0.049, 0.46, 0.105, 0.747, 0.404, 0.067, 0.133, 0.33),
}
# So many notes count half as much as the band. Each counts for its seconds, up to the second.
_NOTES_FOR_KEY, _LONGEST_FOR_KEY = 20, 1.0

# In steps: how late a note may start because its own step is taken.
_LONGEST_DELAY = 1.5


class SongMeter:
    """Keeps about 6 MB for an hour of audio."""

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

    def finish(self) -> float:
        """The Hz of A. After this, it can tell the tempo and the key."""
        self._measure(np.zeros(0), True)
        return self._partials.tuning(not self.has_band)

    def tempo(self, given: Given, melody: Sequence[Note] = ()) -> TempoMap | None:
        """None without a clear beat or a given tempo. The `melody` helps to tell 6/8 and swing."""
        if given.downbeat is not None and given.downbeat > self.seconds:
            raise MajlError(
                f"--downbeat {given.downbeat:g} is after the end, {self.seconds:.1f} s."
            )
        heard = Accents(*map(accents, self._onsets.strengths()))
        if given.bpm:
            beats = steady_beats(heard, given.bpm, given.downbeat)
        elif len(beats := track_beats(heard, given.metre)) < 2:
            return None
        else:
            beats = evened(beats, heard.whole)
            if given.downbeat is not None:
                beats = moved_to(beats, given.downbeat, heard.whole)
        onsets = np.array([note.onset for note in melody])
        return tempo_map(beats, self.seconds, heard, self._partials.chroma(), onsets, given)

    def key(self, notes: Sequence[Note], shift: int = 0) -> Key | None:
        """The key that best fits the `notes` and the band, which sounds `shift` keys above them."""
        if not notes:
            return None
        lengths = np.minimum([note.offset - note.onset for note in notes], _LONGEST_FOR_KEY)
        sung = np.bincount([key_of(note) % 12 for note in notes], lengths, 12).astype(float)
        band = np.roll(self._partials.chroma().sum((0, 1)), -shift) if self.has_band else sung
        trust = len(notes) / (len(notes) + _NOTES_FOR_KEY)
        heard = trust * standardised(sung) + standardised(band / (band.max() or 1))
        fits = {
            Key.on(tonic, minor): standardised(np.roll(profile, tonic)) @ heard
            for minor, profile in _KEY_PROFILES.items()
            for tonic in range(12)
        }
        return max(fits, key=lambda key: fits[key])

    def _measure(self, samples: Floats, is_last: bool) -> None:
        samples = np.ascontiguousarray(samples, np.float32)
        if self._resampler:
            samples = self._resampler.resample_chunk(samples, is_last)
        self._onsets.add(samples, is_last)
        self._partials.add(samples, is_last)


def swung(beats: ArrayLike) -> Floats:
    """When written positions are played in swing: a beat's half comes at two thirds."""
    whole, part = np.divmod(beats, 1)
    return np.asarray(whole + np.interp(part, [0, 1 / 2, 1], [0, 2 / 3, 1]))


def straight(beats: ArrayLike) -> Floats:
    """Where times that are played in swing are written."""
    whole, part = np.divmod(beats, 1)
    return np.asarray(whole + np.interp(part, [0, 2 / 3, 1], [0, 1 / 2, 1]))


def steps_per_beat(grid: int, tempo: TempoMap) -> int:
    """For a `grid` of that note value. Beats of three eighth notes need no triplets."""
    if tempo.metre.is_compound:
        return {4: 1, 8: 3, 12: 3, 16: 6, 24: 6, 32: 12}[int(grid)]
    return max(int(grid * tempo.beat_quarters / 4), 1 if grid % 3 else 3)


def quantize(notes: Sequence[Note], tempo: TempoMap, steps: int, *, one_voice: bool) -> list[Note]:
    """Onto so many `steps` in a beat, which swing with the song unless they are triplets.

    Each note lasts a step or more, and overlaps no other in its voice, or else on its key.
    """
    lanes: dict[int, list[Note]] = defaultdict(list)
    swings = tempo.swing and steps % 3 > 0
    for note in sorted(notes):
        beats = tempo.to_beats(note[:2])
        onset, offset = ((straight(beats) if swings else beats) * steps).tolist()
        lanes[0 if one_voice else round(note.pitch)].append(Note(onset, offset, *note[2:]))
    snapped = []
    for lane in lanes.values():
        for first, last, note in _steps(lane):
            beats = np.array([first, last]) / steps
            onset, offset = tempo.to_seconds(swung(beats) if swings else beats)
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
        """The inner decoder's, with the tuning, tempo map and key, and its notes fitted to them."""
        inner, options, meter = self._inner, self._options, self._meter
        heard_tuning = meter.finish()
        tuning = float(options.tuning or heard_tuning)
        if isinstance(inner, SongAwareDecoder):
            inner.tuning, inner.has_band = tuning, meter.has_band
        found, shift = inner.finish(), semitones_from_440(tuning)
        if not self._melody:
            shift = round(shift) if options.tuning else 0
        parts = {
            name: [note._replace(pitch=note.pitch - shift) for note in notes]
            for name, notes in found.parts.items()
        }
        notes = [note for own in parts.values() for note in own]
        metre = None if options.metre is None else Metre.named(options.metre)
        given = Given(options.bpm, metre, options.downbeat, options.swing)
        tempo = meter.tempo(given, max(parts.values(), key=len, default=[]) if self._melody else [])
        key = meter.key(notes, round(shift)) if options.key is None else Key.named(options.key)
        if options.quantize and tempo:
            steps = steps_per_beat(options.grid, tempo)
            for name, own in parts.items():
                parts[name] = quantize(own, tempo, steps, one_voice=self._melody)
        return replace(
            found, parts=parts, tuning=tuning, tempo=tempo, seconds=meter.seconds, key=key
        )


def _mono(samples: Floats) -> Floats:
    return samples if samples.ndim == 1 else downmix(samples)
