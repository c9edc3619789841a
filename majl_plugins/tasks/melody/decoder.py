"""A song's pitch curve and notes, from the activations that stream past."""

import numpy as np

from majl_plugins.core.melody_info import MelodyInfo
from majl_plugins.core.note_frames import BANDS
from majl_plugins.core.pitch_curve import Floats, hz_to_midi, semitones_from_440
from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Transcription
from majl_plugins.tasks.fitting.decoder import SongAwareDecoder
from majl_plugins.tasks.melody.learned_notes import Voice, hear_notes, read_notes
from majl_plugins.tasks.melody.loudness import LoudnessMeter
from majl_plugins.tasks.melody.multi_pitch import MOST_VOICES, strongest_pitches
from majl_plugins.tasks.melody.note_decoding import decode_notes
from majl_plugins.tasks.melody.pitch_tracking import PitchTracker, allowed_bins


class MelodyDecoder(SongAwareDecoder):
    """Also measures the voice's `loudness` in dB, which tells where its syllables start."""

    def __init__(self, model: MelodyInfo, options: Options) -> None:
        self._grid, self._rules, self._options = model.grid, model.note_rules, options
        self._network, self._step = model.note_network, model.hop / model.sample_rate
        self._tracker = PitchTracker(model.grid, self._step, options)
        rate, bands = model.audio_format.rate, 0 if self._network is None else BANDS
        self._meter = LoudnessMeter(rate, rate * model.hop / model.sample_rate, bands)
        self._pitches: list[Floats] = [np.zeros((0, MOST_VOICES))]

    def add(self, target: Floats, activations: Floats) -> None:
        """Activations are (frames, bins)."""
        self._tracker.add(activations)
        self._meter.add(target if target.ndim == 1 else _folded(target.T))
        if self._options.polyphonic:
            allowed = activations * allowed_bins(self._grid, self._options)
            self._pitches.append(
                strongest_pitches(self._grid, allowed, self._options.voicing_threshold)
            )

    def voice(self) -> Voice:
        """After the last piece: what a note network hears."""
        guess = self._tracker.best_guess()
        assert guess.confidence is not None
        loudness, bands = self._meter.finish(len(guess.times))
        return Voice(bands, hz_to_midi(guess.frequencies), guess.confidence, loudness)

    def finish(self) -> Transcription:
        """The notes are one part."""
        curve, voice = self._tracker.finish(), self.voice()
        pitches = np.concatenate(self._pitches) if self._options.polyphonic else None
        if self._network is None:
            notes = decode_notes(curve, voice.loudness_db, self._rules)
        else:
            heard, voiced = hear_notes(self._network, voice), curve.frequencies > 0
            shift = semitones_from_440(self.tuning)
            notes = read_notes(heard, voice, voiced, self._step, shift, self.has_band)
        return Transcription({"": notes}, curve, pitches, {"loudness": voice.loudness_db})


def _folded(channels: Floats) -> Floats:
    """The mean of (channels, samples), with channels that would cancel turned over."""
    signed = (row if (row * channels[0]).sum() >= 0 else -row for row in channels[1:])
    return np.asarray(sum(signed, channels[0]) / len(channels))
