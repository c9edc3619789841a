"""A model on a whole track in memory."""

import numpy as np
import soxr
import torch
from torch import Tensor

from majl_plugins.core.melody_info import MelodyInfo
from majl_plugins.core.melody_model import MelodyModel
from majl_plugins.core.model import Prediction
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.core.track import Track
from majl_plugins.data.loading import LoadedTrack, load_track
from majl_plugins.inference.chunks import Piece, run_model
from majl_plugins.inference.torch_network import Chunk
from majl_plugins.io.audio_reader import downmix


def load_for(model: ModelInfo, track: Track) -> LoadedTrack:
    """The track in the format that the model hears."""
    return load_track(track, model.audio_format.rate, model.audio_format.channels)


def run_on_stem(model: MelodyModel, loaded: LoadedTrack, passes: int = 1) -> Piece[Tensor]:
    """Follow the pitch of the true target where it is known, and else separate it first."""
    if (target := loaded.target) is None:
        return run_model(model, loaded.mixture, passes=passes)

    def predict(chunk: Chunk) -> Prediction:
        known = torch.from_numpy(target[chunk.positions].T)[None].to(chunk.mixture)
        return model.predict_from_target(known / chunk.level)

    return run_model(model, loaded.mixture, predict)


def run_for_scoring(model: MelodyInfo, loaded: LoadedTrack) -> Piece[Tensor]:
    """On the mixture. An oracle is handed the truth that it asks for."""
    if model.oracle is None or (pitch := loaded.pitch) is None:
        return run_model(model, loaded.mixture)
    assert isinstance(model, MelodyModel)

    def from_pitch(chunk: Chunk) -> Prediction:
        hz = pitch.at(chunk.positions[:: model.hop] / model.sample_rate)
        frames = torch.from_numpy(np.append(hz, 0))[None].to(chunk.mixture)
        return model.predict_from_pitch(chunk.mixture, frames)

    if model.oracle == "pitch":
        return run_model(model, loaded.mixture, from_pitch)
    return run_on_stem(model, loaded)


def decode_pitch(model: MelodyInfo, activations: Tensor) -> PitchCurve:
    """The strongest pitch of each frame, unvoiced where its activation is below 0.5."""
    hz, peak = model.grid.decode(activations)
    times = np.arange(len(hz)) * model.hop / model.sample_rate
    return PitchCurve(times, hz.double().numpy(), peak.double().numpy())


def on_clock(model: ModelInfo, audio: Floats) -> Floats:
    """From the format that the model hears to mono at its `sample_rate`."""
    if audio.ndim == 1:
        return audio
    rate = model.audio_format.rate
    mono = downmix(audio)
    return mono if rate == model.sample_rate else soxr.resample(mono, rate, model.sample_rate)
