"""Fitting the voicing threshold of an estimator that came with one, as it trains."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor

from majl_plugins.core.grid import is_correct
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track
from majl_plugins.models.building import set_voicing_threshold
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.nn.placement import run_model
from majl_plugins.training import distributed

_CANDIDATES = torch.tensor(np.geomspace(0.001, 0.95, 100).round(4))
_MOST_TRACKS = 20


@contextmanager
def fitted_voicing(model: Model, valid: Sequence[Track], train: Sequence[Track]) -> Iterator[None]:
    """During the block, the model has the thresholds that fit its present weights.

    A package's threshold suits its own weights, and training moves the activations far from it.
    The labels are those of the `valid` tracks or, if they have none, of the `train` ones. Training
    keeps the first thresholds, so that a resumed run takes the same steps.
    """
    first = {}
    for member in (part for part in model.each_target if isinstance(part, JointModel)):
        tracks = _labelled(valid, member) or _labelled(train, member)
        learns = any(weight.requires_grad for weight in member.estimator.parameters())
        if tracks and learns and "voicing_threshold" in vars(member.spec)["estimator_args"]:
            first[member], few = member.grid.voicing_threshold, -(-len(tracks) // _MOST_TRACKS)
            heard = distributed.share(partial(_heard, member), tracks[::few])
            set_voicing_threshold(member, best_threshold(*torch.cat(heard, 1)))
    yield
    for member, threshold in first.items():
        set_voicing_threshold(member, threshold)


def best_threshold(hz: Tensor, peaks: Tensor, true_hz: Tensor) -> float:
    """The one with the highest overall accuracy, and the middle one of equals."""
    gains = is_correct(hz, true_hz).double() - (true_hz == 0).double()
    accuracies = torch.stack([gains[peaks >= candidate].sum() for candidate in _CANDIDATES])
    return float(_CANDIDATES[accuracies == accuracies.max()].median())


def _labelled(tracks: Sequence[Track], model: JointModel) -> list[Track]:
    return [t for t in tracks if t.has_pitch and t.target_name in ("", model.target)]


def _heard(model: JointModel, track: Track) -> Tensor:
    """Rows of each frame's likeliest Hz, its activation, and its label."""
    loaded = load_track(track, model.audio_format.rate, model.audio_format.channels)
    hz, peaks = model.grid.decode(run_model(model, loaded.mixture).activations, threshold=0)
    assert loaded.pitch is not None
    true_hz = loaded.pitch.at(np.arange(len(hz)) * model.hop / model.sample_rate)
    return torch.stack([hz, peaks, torch.from_numpy(true_hz).float()])
