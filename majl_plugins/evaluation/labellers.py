"""Which model labels the pitch of a clean stem, where a dataset has no pitch labels of its own."""

from functools import cache
from importlib.util import find_spec

import torch

from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.targets import family_of
from majl_plugins.models.model_file import load_cascade
from majl_plugins.models.pairs import load_pair
from majl_plugins.nn.joint import JointModel

# A bass's range, in frames that hold three periods of its lowest note.
_PYIN_FOR_BASS = {"fmin": 27.5, "fmax": 525.0, "frame_length": 2048}


def labeller_name(model: MelodyInfo) -> str | None:
    """The usual one for the model's target, unless the model holds that one's estimator.

    `karaoke` comes first because few models start from it, so most get the same labels.
    """
    is_bass = family_of(model.target) == "bass"
    usual, other = ("bass", "pyin") if is_bass else ("karaoke", "shipped")
    if not _holds_estimator(model, labeller(usual)):
        return usual
    return other if other != "pyin" or find_spec("librosa") else None


@cache
def labeller(name: str) -> JointModel:
    """Only its estimator is used."""
    if name != "pyin":
        return load_cascade(name, "labelling")
    pair = load_pair("identity", "pyin", model="karaoke", estimator_args=_PYIN_FOR_BASS)
    assert isinstance(pair, JointModel)
    return pair


def _holds_estimator(model: ModelInfo, other: JointModel) -> bool:
    if not isinstance(model, torch.nn.Module):
        return model.fingerprint() == other.fingerprint()
    largest = max(other.estimator.parameters(), key=torch.numel)
    alike = (weights for weights in model.parameters() if weights.shape == largest.shape)
    return any(torch.equal(weights.cpu(), largest) for weights in alike)
