"""Mixing a voice and a backing as records have them."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
from numpy.random import Generator
from scipy import fft

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.data import vocal_effects as effects
from majl_plugins.data.augmentation import Range, from_spectrum, happens, random_eq, transform
from majl_plugins.data.mixing import Mixer
from majl_plugins.data.prepared import FrameLabels, Place, PreparedTrack
from majl_plugins.data.sampling import Cutter, Pool, Sampling

_DOUBLE_DB, _LEAD_DB = (-9, -1), (-8, 5)
# Of the examples with a lead instrument and no voice, those with no band either.
_LEAD_ALONE_SHARE = 0.4
# Of the held notes, those that fill the whole example.
_THROUGHOUT_SHARE = 0.3
_LOW_PASS_SHARE = 0.3
_CHOIR_DB, _HELD_CHOIR_SHARE = (-5, 2), 0.6
_DARKER_BACKING_SHARE, _OWN_SPACE_SHARE = 0.35, 0.5
# Of the examples with wide backing vocals, those in which they sing alone.
_RESTING_LEAD_SHARE = 0.15
# Only its level tells an answer in the centre from the lead.
_ANSWER_GAIN = 0.7


class Producer(Mixer):
    """Gives the sources a record's effects. A voice that a teacher separated has them already."""

    def __init__(self, cutter: Cutter, tracks: Sequence[PreparedTrack], sampling: Sampling) -> None:
        super().__init__(cutter, tracks, sampling)
        self._channels, self._rate = tracks[0].channels or 1, cutter.rate
        self._frame_rate = cutter.rate / cutter.hop

    def takes(self, track: PreparedTrack, place: Place) -> list[Floats]:
        """The lead and the backing vocals if it is divided, and else all as one."""
        whole = track.target(place)
        if not track.is_divided:
            return [whole]
        behind = track.backing_vocals.target(place) if track.backing_vocals else 0 * whole[:1]
        return [whole - behind, behind]

    def source(self, rng: Generator, audio: Floats, band_hz: float, varied: bool = True) -> Floats:
        """Resampled, given a full band, and perhaps `varied` by an equaliser."""
        length = self._cutter.length
        fade = rng.uniform(0.5, 0.85) if 2 * band_hz < 0.8 * self._rate else None
        has_eq = varied and happens(rng, self._settings.eq_share)
        extent = self._settings.eq_db, self._settings.eq_radians
        gains = random_eq(rng, length, *extent) if has_eq else None
        if not audio.any():
            return np.zeros((1, length), np.float32)
        spectrum = fft.rfft(audio, norm="forward")
        if fade:
            _replicate_band(spectrum, int(0.9 * band_hz / self._rate * audio.shape[-1]), fade)
        return from_spectrum(spectrum, length, gains)

    def target(
        self, rng: Generator, track: PreparedTrack, place: Place, is_sung: bool = True
    ) -> tuple[list[Floats], FrameLabels]:
        """From a dry take that `is_sung` to all voices with effects, and the lead's labels."""
        takes, labels = super().target(rng, track, place)
        if not (track.is_divided or (track.true_stems and track.pitched and is_sung)):
            return takes, labels
        lead, doubles, others, labels = self._singers(rng, dry := takes[0].mean(0), labels)
        if not track.is_divided:
            voices = sum([*doubles, *others], self._placed(rng, lead))
            return [effects.at_level_of(dry, self._in_a_space(rng, voices))], labels
        # A double in the centre cannot be told from the lead, and counts as part of it.
        centred = [double for double in doubles if len(double) == 1]
        front = sum(centred, self._placed(rng, lead))
        if others and rng.random() < _DARKER_BACKING_SHARE:
            others = [effects.darkened(rng, sum(others[1:], others[0]), self._rate)]
        behind = sum([*([] if centred else doubles), *others], takes[1])
        same_space = deepcopy(rng)
        front = self._in_a_space(rng, front)
        if behind.any():
            space = rng if rng.random() < _OWN_SPACE_SHARE else same_space
            behind = self._in_a_space(space, behind)
        if _is_wide(behind) and rng.random() < _RESTING_LEAD_SHARE:
            front, labels = 0 * front, labels._replace(pitch_confidence=np.zeros_like(labels.hz))
        level = np.float32(rms(takes[0] + takes[1]) / rms(front + behind))
        return [front * level, behind * level], labels

    def _phrase(self, rng: Generator, hz: Floats) -> effects.Phrase:
        """How the lead sings a take of that pitch."""
        settings, phrase = self._settings, effects.Phrase.as_sung(hz)
        if happens(rng, settings.pitch_correction_share):
            phrase = effects.corrected(rng, phrase)
        if happens(rng, settings.drawn_share):
            phrase = effects.drawn(rng, phrase, self._frame_rate)
        if happens(rng, settings.sustain_share):
            throughout = rng.random() < _THROUGHOUT_SHARE
            frozen = happens(rng, settings.steady_share)
            phrase = effects.sustained(rng, phrase, self._frame_rate, throughout, frozen)
        if happens(rng, settings.transpose_share):
            ratio = 2 ** (rng.uniform(*settings.transpose_semitones) / 12)
            phrase = phrase._replace(hz=phrase.hz * ratio)
        if happens(rng, settings.speech_share):
            phrase = effects.spoken(rng, phrase, self._frame_rate)
        return phrase

    def _singers(
        self, rng: Generator, dry: Floats, labels: FrameLabels
    ) -> tuple[Floats, list[Floats], list[Floats], FrameLabels]:
        """The lead in mono, its doubles and the other voices in their places, and its labels."""
        settings, rate, phrase = self._settings, self._rate, self._phrase(rng, labels.hz)
        lead, lead_hz = self._sung(dry, labels.hz, phrase), self._cutter.per_sample(phrase.hz)
        if phrase.hz is not labels.hz and happens(rng, settings.vocoder_share):
            lead = effects.vocoded(rng, lead, lead_hz, rate)
        if happens(rng, settings.roughness_share):
            lead = effects.roughen(rng, lead, lead_hz, rate)
        if happens(rng, settings.compression_share):
            lead = lead * effects.compressor_gain(rng, lead, rate, rng.uniform(-14, 0))
        if happens(rng, settings.saturation_share):
            lead = effects.saturate(rng, lead)
        doubles, others = [], []
        if happens(rng, settings.double_share):
            takes = [effects.second_take(rng, lead, rate) for _ in range(rng.integers(1, 3))]
            doubles = self._spread(rng, takes, _DOUBLE_DB)
        if happens(rng, settings.backing_vocals_share):
            line, line_hz = lead, lead_hz
            if happens(rng, settings.sustain_share):
                held = effects.sustained(rng, phrase, self._frame_rate, throughout=True)
                line, line_hz = self._sung(dry, labels.hz, held), self._cutter.per_sample(held.hz)
            takes = [effects.harmony(rng, line, line_hz, rate) for _ in range(rng.integers(1, 3))]
            others += self._spread(rng, takes, settings.backing_vocals_db)
        is_choir = happens(rng, settings.choir_share)
        if is_choir:
            others += self._choir(rng, dry, labels.hz, phrase)
        # Among parts that are as loud as the lead, no one pitch is the right one.
        sure = phrase.take(labels.pitch_confidence) * (not is_choir)
        if happens(rng, settings.answer_share):
            others += self._answer(rng)
            # In the lead's rests, nothing in the vocals says that the answer is no melody.
            sure = sure * (phrase.hz > 0)
        return lead, doubles, others, FrameLabels(phrase.hz, labels.separation_confidence, sure)

    def _answer(self, rng: Generator) -> list[Floats]:
        """Another singer with another phrase, alone or in unison, or real backing vocals."""
        track = self.pools.voices.draw(rng)
        if not track.true_stems:
            return []
        sung = track.backing_vocals or track
        line = sung.target(self.place(rng, sung, is_target=False)) / sung.target_level
        line = self.source(rng, line, track.band_hz)
        line = line.mean(0) * np.float32(_ANSWER_GAIN / max(rms(line), 1))
        count = rng.choice([1, 2, 2, 4])
        takes = [effects.second_take(rng, line, self._rate) for _ in range(count)]
        return self._spread(rng, takes, self._settings.backing_vocals_db)

    def backing(self, rng: Generator, alone: bool) -> Floats:
        """One or two accompaniments, perhaps under a lead instrument that has a voice's effects."""
        settings = self._settings
        # Leads are mistaken for a voice most where there is none.
        lead_share = settings.lead_share and max(settings.lead_share, 0.6 * alone)
        has_lead = self.pools.leads and happens(rng, lead_share)
        if has_lead:
            lead = self._accompaniment(rng, self.pools.leads).mean(0)
            lead = effects.at_level_of(lead, self._in_a_space(rng, self._placed(rng, lead)))
            if alone and rng.random() < _LEAD_ALONE_SHARE:
                return lead
        band = self._accompaniment(rng, self.pools.backings)
        if happens(rng, settings.layered_share):
            band = _blend(band, self._accompaniment(rng, self.pools.backings), rng.uniform(-6, 6))
        return _blend(band, lead, rng.uniform(*_LEAD_DB)) if has_lead else band

    def master(self, rng: Generator, stems: list[Floats]) -> list[Floats]:
        """Folded to mono, compressed and equalised, each by its share. The sides may swap."""
        settings, length = self._settings, self._cutter.length
        if self._channels > 1 and happens(rng, settings.mono_share):
            # A voice whose channels oppose each other would be lost in their mean.
            opposed = np.vdot(stems[0][0], stems[0][-1]) < 0
            stems = [stem[:1] if opposed else stem.mean(0, keepdims=True) for stem in stems]
        if happens(rng, settings.mastering_share):
            mix = sum(stems[1:], stems[0])
            gain = effects.compressor_gain(rng, mix, self._rate, rng.uniform(0, 6))
            response = random_eq(rng, length, 3)
            if rng.random() < _LOW_PASS_SHARE:
                response[int(rng.choice([0.35, 0.5, 0.72, 0.72]) * len(response)) :] = 0
            # One call transforms four rows in about the time of two.
            rows = transform(np.concatenate(stems) * gain, length, response)
            stems = np.split(rows, np.cumsum([len(stem) for stem in stems[:-1]]))
        sides = rng.choice([1, -1])
        return [stem[::sides] for stem in stems]

    def _sung(self, take: Floats, hz: Floats, phrase: effects.Phrase) -> Floats:
        """A take whose pitch is `hz`, sung again as `phrase` has it."""
        if phrase.hz is hz:
            return take
        cutter = self._cutter
        ratio = cutter.per_sample(phrase.hz / phrase.take(hz).clip(1))
        offsets = cutter.interpolated(phrase.frames - np.arange(len(hz))) * cutter.hop
        return effects.transpose(take, cutter.per_sample(hz), ratio, self._rate, offsets)

    def _choir(
        self, rng: Generator, take: Floats, hz: Floats, phrase: effects.Phrase
    ) -> list[Floats]:
        """Two or three further parts, often held and dark as on "ooh", each sung on both sides."""
        if rng.random() < _HELD_CHOIR_SHARE:
            phrase = effects.sustained(rng, phrase, self._frame_rate, rng.random() < 0.6)
        line, line_hz = self._sung(take, hz, phrase), self._cutter.per_sample(phrase.hz)
        line, parts = effects.darkened(rng, line, self._rate), []
        for _ in range(rng.integers(2, 4)):
            part = effects.harmony(rng, line, line_hz, self._rate)
            takes = [part, effects.second_take(rng, part, self._rate)]
            parts += self._spread(rng, takes[: rng.choice([1, 2, 2])], _CHOIR_DB)
        return parts

    def _accompaniment(self, rng: Generator, pool: Pool[PreparedTrack]) -> Floats:
        audio = super()._accompaniment(rng, pool)
        if self._channels == 1:
            return audio
        mid = audio.mean(0)
        if np.array_equal(audio[0], audio[-1]):
            # A late copy as the side makes a mono recording wide, and leaves its mean as it was.
            side = np.roll(mid, int(rng.uniform(0.005, 0.04) * self._rate)) * rng.uniform(0, 0.7)
            return mid + np.linspace(1, -1, self._channels, dtype=np.float32)[:, None] * side
        return mid + (audio - mid) * rng.uniform(0.5, 1.4)

    def _placed(self, rng: Generator, signal: Floats) -> Floats:
        """In the centre; or a little off it, to one side, or now and then wired the wrong way."""
        position = 0.0
        if happens(rng, self._settings.pan_share):
            reach = rng.choice([0.3, 1.0, 2.0], p=[0.55, 0.35, 0.1])
            position = rng.choice([-1, 1]) * min(reach * rng.uniform(0, 1.5), reach)
        return effects.panned(signal, position, self._channels)

    def _spread(self, rng: Generator, takes: list[Floats], db: Range) -> list[Floats]:
        width = rng.choice([0, 0.5, 1]) * rng.choice([-1, 1])
        gains = 10 ** (rng.uniform(*db, len(takes)) / 20) / len(takes) ** 0.5
        return [
            effects.panned(take * float(gain), width * (-1) ** index, self._channels)
            for index, (take, gain) in enumerate(zip(takes, gains, strict=True))
        ]

    def _in_a_space(self, rng: Generator, audio: Floats) -> Floats:
        settings, length = self._settings, self._cutter.length
        is_long = happens(rng, settings.long_tail_share)
        tails = effects.LONG_TAILS if is_long else effects.USUAL_TAILS
        if happens(rng, settings.delay_share):
            audio = effects.echoes(rng, audio, self._rate, self._channels, tails)
        spectrum = fft.rfft(audio)
        if happens(rng, settings.vocal_eq_share):
            spectrum *= effects.vocal_eq(rng, length, self._rate)
        if happens(rng, settings.stereo_reverb_share):
            response = effects.reverb(rng, length, self._rate, self._channels, tails)
            spectrum = spectrum + spectrum.mean(0) * response
        return np.asarray(fft.irfft(spectrum, length))


def _is_wide(audio: Floats) -> bool:
    """Whether it is spread over both sides, and not just placed to one."""
    left, right = audio[0], audio[-1]
    is_even = min(left.std(), right.std()) > 0.5 * max(left.std(), right.std())
    return bool(is_even and (left - right).std() > 0.4 * (left + right).std())


def _blend(first: Floats, second: Floats, second_db: float) -> Floats:
    ratio = 10 ** (second_db / 20)
    return (first + ratio * second) / (1 + ratio**2) ** 0.5


def _replicate_band(spectrum: np.ndarray, edge: int, fade: float) -> None:
    """Fill the bins above `edge` with fading copies of those below, as some codecs do.

    A voice recorded at 16 kHz would otherwise teach that all of the top band is accompaniment.
    """
    width = max(edge // 3, 1)
    for start in range(edge, spectrum.shape[-1], width):
        above = spectrum[:, start : start + width]
        above[:] = fade * spectrum[:, start - width : start][:, : above.shape[-1]]
