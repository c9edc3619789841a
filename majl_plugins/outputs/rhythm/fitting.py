"""Fitting the notes of any decoder to their song's tuning, tempo, key, words and grid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from majl_plugins.audio.reader import downmix
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.key import Key
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import semitones_from_440
from majl_plugins.core.tempo import TempoMap
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Decoder, Transcription
from majl_plugins.outputs.rhythm.bars import tempo_map
from majl_plugins.outputs.rhythm.beats import Accents, accents, find_beats
from majl_plugins.outputs.rhythm.keys import find_keys
from majl_plugins.outputs.rhythm.spectra import RATE, OnsetMeter, PartialMeter
from majl_plugins.outputs.sung_words import SungVoice, with_notes_moved

# The voice is turned down by 30 dB: a band then decides, and a lone voice still does.
_VOICE_REMOVED = 0.97
# A song is a cappella if that leaves less than this share of its energy.
_A_CAPPELLA_SHARE = 0.05

# In steps: how late a note may start because its own step is taken.
_LONGEST_DELAY = 1.5
# So many notes overrule the band's swing, if they lie this much nearer to another grid, squared.
_NOTES_FOR_SWING, _CLOSER_FIT = 8, 0.5
# Where there are no bars, a key may change this often, in seconds.
_KEY_STEP = 2.0


class SongMeter:
    """Keeps about 6 MB for an hour of audio."""

    def __init__(self, rate: int) -> None:
        self._rate, self._samples = rate, 0
        self._convert = resampler(rate, RATE, is_live=True)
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

    def tempo(self, given: Options, melody: Sequence[Note] = ()) -> TempoMap | None:
        """None without a clear beat or a given tempo. The `melody` helps to tell 6/8 and swing."""
        if (downbeat := given.downbeat or 0) > self.seconds:
            raise MajlError(f"--downbeat {downbeat:g} is after the end, {self.seconds:.1f} s.")
        heard = Accents(*map(accents, self._onsets.strengths()))
        if (beats := find_beats(heard, given)) is None:
            return None
        onsets = np.array([note.onset for note in melody])
        return tempo_map(beats, self.seconds, heard, self._partials.chroma(), onsets, given)

    def keys(
        self, notes: Sequence[Note], tempo: TempoMap | None = None, shift: int = 0
    ) -> list[tuple[float, Key]]:
        """Each key from its second on, by the `notes` and the band, which is `shift` keys up."""
        if not notes:
            return []
        bars = tempo.to_seconds(tempo.bars) if tempo else np.arange(0, self.seconds + 1, _KEY_STEP)
        band = np.roll(self._partials.chroma().sum(1), -shift, 1) if self.has_band else None
        return find_keys(notes, band, bars)

    def _measure(self, samples: Floats, is_last: bool) -> None:
        samples = self._convert(samples.astype(np.float32, copy=False), is_last)
        self._onsets.add(samples, is_last)
        self._partials.add(samples, is_last)


def swung(beats: Floats, span: float = 1) -> Floats:
    """When written positions are played: the half of each `span`, if not 0, at two thirds."""
    whole, part = np.divmod(beats / (span or 1), 1)
    return span * (whole + np.interp(part, [0, 1 / 2, 1], [0, 2 / 3, 1])) if span else beats


def straight(beats: Floats, span: float = 1) -> Floats:
    """Where times that are played in such a swing are written."""
    whole, part = np.divmod(beats / (span or 1), 1)
    return span * (whole + np.interp(part, [0, 2 / 3, 1], [0, 1 / 2, 1])) if span else beats


def steps_per_beat(grid: int, tempo: TempoMap) -> int:
    """For a `grid` of that note value. Beats of three eighth notes need no triplets."""
    if tempo.metre.is_compound:
        return {4: 1, 8: 3, 12: 3, 16: 6, 24: 6, 32: 12}[int(grid)]
    return max(int(grid * tempo.beat_quarters / 4), 1 if grid % 3 else 3)


def swinging_span(notes: Sequence[Note], tempo: TempoMap) -> float | None:
    """The beats in which two notes swing, if the notes show clearly that the map has it wrong.

    That is half a beat where sixteenth notes swing, as in a quick tune that is counted in halves.
    """
    if len(notes) < _NOTES_FOR_SWING or tempo.metre.is_compound:
        return None
    beats = tempo.to_beats([note.onset for note in notes])

    def error(span: float) -> float:
        nearest = np.round(4 * straight(beats, span)) / 4
        return float(np.square(swung(nearest, span) - beats).mean())

    best = min((1, 0.5), key=error)
    return best if error(best) < _CLOSER_FIT * error(tempo.swing) else None


def quantize(
    notes: Sequence[Note], tempo: TempoMap, steps: int, one_voice: bool, span: float | None = None
) -> list[Note]:
    """Onto so many `steps` in a beat. Unless those are triplets, they swing as the song does.

    A `span` from `swinging_span` overrules the song. Each note lasts a step or more, and overlaps
    no other in its voice, or else on its key.
    """
    lanes: dict[int, list[Note]] = defaultdict(list)
    span = (span or tempo.swing) if steps % 3 else 0
    for note in sorted(notes):
        onset, offset = (straight(tempo.to_beats(note[:2]), span) * steps).tolist()
        lanes[0 if one_voice else round(note.pitch)].append(Note(onset, offset, *note[2:]))
    snapped = []
    for lane in lanes.values():
        for first, last, note in _steps(lane):
            onset, offset = tempo.to_seconds(swung(np.array([first, last]) / steps, span))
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


class FittingDecoder(Decoder):
    """The base of decoders whose notes are fitted to their song. Audio is at `rate`.

    A `melody` is one voice with fractional pitches, and other notes are whole keys. With
    `separates_voice`, the model's target is that voice.
    """

    def __init__(
        self, rate: int, options: Options, melody: bool = False, separates_voice: bool = False
    ) -> None:
        self._options, self._meter = options, SongMeter(rate)
        self._melody, self._separates_voice = melody, separates_voice
        self._ahead: list[Floats] = []
        self._voice = SungVoice(rate) if options.lyrics_text is not None else None

    def add_mixture(self, samples: Floats) -> None:
        """It waits for its voice, if one is coming."""
        if self._separates_voice:
            self._ahead.append(_mono(samples))
        else:
            self._meter.add(_mono(samples))

    def add(self, target: Floats, activations: Floats) -> None:
        """Take the voice out of the band. A subclass reads the activations."""
        if self._separates_voice:
            mixture, rest = np.split(np.concatenate(self._ahead), [len(target)])
            self._ahead = [rest]
            self._meter.add(mixture, voice := _mono(target))
            if self._voice:
                self._voice.add(voice)

    def unfitted(self, tuning: float, has_band: bool) -> Transcription:
        """What the activations held, with notes that count from A = 440 Hz."""
        raise NotImplementedError

    def finish(self) -> Transcription:
        """With the notes fitted to the tuning, tempo, keys and words."""
        options, meter = self._options, self._meter
        heard_tuning = meter.finish()
        tuning = float(options.tuning or heard_tuning)
        found, shift = self.unfitted(tuning, meter.has_band), semitones_from_440(tuning)
        if not self._melody:
            shift = round(shift) if options.tuning else 0
        parts = {
            name: [note._replace(pitch=note.pitch - shift) for note in notes]
            for name, notes in found.parts.items()
        }
        notes = [note for own in parts.values() for note in own]
        melody = max(parts.values(), key=len, default=[]) if self._melody else []
        tempo, key = meter.tempo(options, melody), options.key
        keys = [(0.0, Key.named(key))] if key else meter.keys(notes, tempo, round(shift))
        found = replace(found, parts=parts, tuning=tuning, tempo=tempo, seconds=meter.seconds)
        found = replace(found, key=keys[0][1] if keys else None, key_changes=tuple(keys[1:]))
        if self._voice:
            found = self._voice.with_words(found, options)
        if options.quantize and tempo:
            span = swinging_span(notes, tempo) if options.swing is None else None
            steps = steps_per_beat(options.grid, tempo)
            snap = partial(quantize, tempo=tempo, steps=steps, one_voice=self._melody, span=span)
            found = with_notes_moved(found, snap)
        return found


def _mono(samples: Floats) -> Floats:
    return samples if samples.ndim == 1 else downmix(samples)
