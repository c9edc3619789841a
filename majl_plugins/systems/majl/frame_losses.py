"""From any separation loss to a value for each frame, which thresholds and weightings act on."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import explained, require
from majl_plugins.nn.devices import without_autocast
from majl_plugins.plugins.registry import installed
from majl_plugins.systems.majl.losses import Loss, with_frames
from majl_plugins.training.config.settings import unwrapped

LossKey = str | Mapping[str, float] | Callable[..., Any]


def separation_loss(estimate: Tensor, target: Tensor, hop: int) -> Tensor:
    """The paper's eq. 1 for each frame: the mean absolute error of a waveform.

    Args:
        estimate: The separated source, (batch, samples) or (batch, channels, samples).
        target: The true source, in the same shape.
        hop: The samples from one frame to the next.

    Returns:
        (batch, samples // hop + 1), with the same mean as the samples' errors.

    Example:
        >>> separation_loss(torch.ones(2, 640), torch.zeros(2, 640), 320).mean()
        tensor(1.)
    """
    return frame_means((estimate - target).abs(), hop)


def frame_means(values: Tensor, hop: int) -> Tensor:
    """From (batch, samples) or (batch, channels, samples) to (batch, frames).

    The result has the same mean. Each sample counts for the frame nearest to it; the last
    frame takes what is left over.
    """
    values, samples = values.mean(1) if values.ndim == 3 else values, values.shape[-1]
    frames = samples // hop + 1
    padded = functional.pad(values, (hop // 2, (frames + 1) * hop - samples - hop // 2))
    sums = padded.unflatten(-1, (frames + 1, hop)).sum(-1)
    return torch.cat([sums[:, :-2], sums[:, -2:].sum(-1, keepdim=True)], -1) * (frames / samples)


class FrameLoss(nn.Module):
    """The weighted sum of the losses that the recipe key `separation_loss` gives."""

    def __init__(self, key: LossKey) -> None:
        super().__init__()
        weights = key if isinstance(key, Mapping) else {key: 1.0}
        require(any(weights.values()), "separation_loss needs a loss with a weight above 0.")
        self.is_absolute_error = [name for name, weight in weights.items() if weight] == ["l1"]
        self._terms = [(_build(name), weight) for name, weight in weights.items() if weight]
        # A loss that is a module follows the objective to its device.
        self.held = nn.ModuleList(loss for loss, _ in self._terms if isinstance(loss, nn.Module))

    def forward(self, estimate: Tensor, target: Tensor, trusted: Tensor, hop: int) -> Tensor:
        """(batch, frames), which is 0 wherever a frame is not `trusted`."""
        if not self.is_absolute_error:
            estimate, target = _only_trusted(estimate, target, trusted, hop)
        with without_autocast(estimate.device):
            terms = [w * _by_frame(loss, estimate, target, hop) for loss, w in self._terms]
        return sum(terms[1:], terms[0]) * trusted


def _build(source: str | Callable[..., Any]) -> Loss:
    """A name, a class and a function without parameters are factories. All else is a loss."""
    loss: Any = source
    if isinstance(source, str):
        loss = installed().create("loss", source, {})
    elif isinstance(unwrapped(source), type) or not inspect.signature(source).parameters:
        with explained("separation_loss cannot be built", TypeError):
            loss = source()
    require(callable(loss), f"The loss '{source}' must give a function of (estimate, target).")
    return loss


def _only_trusted(
    estimate: Tensor, target: Tensor, trusted: Tensor, hop: int
) -> tuple[Tensor, Tensor]:
    """Silence both where the target is in doubt, since a loss may hear beyond one frame."""
    position = torch.arange(estimate.shape[-1], device=estimate.device)
    kept = trusted[:, ((position + hop // 2) // hop).clamp_max(trusted.shape[1] - 1)]
    kept = kept.unsqueeze(1) if estimate.ndim == 3 else kept
    # Some ratios of two silences are NaN, which no weight of 0 would remove.
    is_empty = ~kept.any(-1, keepdim=True)
    return estimate * kept + position.sin() * is_empty, target * kept + position.cos() * is_empty


def _by_frame(loss: Loss, estimate: Tensor, target: Tensor, hop: int) -> Tensor:
    batch, samples = len(estimate), estimate.shape[-1]
    values = _call(loss, estimate, target)
    if values.numel() == 1 and batch > 1:
        # It has averaged over the batch.
        pairs = zip(estimate.split(1), target.split(1), strict=True)
        values = torch.stack([_call(loss, *pair).mean() for pair in pairs])
    values = torch.atleast_1d(values)
    require(
        len(values) == batch,
        f"separation_loss turned two signals of shape {tuple(estimate.shape)} into "
        f"{tuple(values.shape)}; it must give a value for each example or each frame.",
    )
    if values.shape == estimate.shape:
        return frame_means(values, hop)
    if values.shape in (estimate.shape[:1], estimate.shape[:-1]):
        return values.reshape(batch, -1).mean(1, keepdim=True)
    return with_frames(values.reshape(batch, -1, values.shape[-1]).mean(1), samples // hop + 1)


def _call(loss: Loss, estimate: Tensor, target: Tensor) -> Tensor:
    """Asteroid's and SpeechBrain's losses take each channel as an example with one source."""
    own = unwrapped(loss)
    library = getattr(own, "__module__", "").partition(".")[0]
    if library not in ("asteroid", "speechbrain"):
        return loss(estimate, target)
    name = getattr(own, "__name__", type(own).__name__)
    signals = [signal.reshape(-1, signal.shape[-1]) for signal in (estimate, target)]
    if library == "speechbrain":
        values = _call_speechbrain(loss, name, *signals)
    else:
        values = loss(*(signals if name.startswith("SingleSrc") else [x[:, None] for x in signals]))
    return values if values.ndim == 0 else values.reshape(len(estimate), -1).mean(1)


def _call_speechbrain(loss: Callable[..., Any], name: str, estimate: Tensor, target: Tensor) -> Any:
    """Its functions differ in the order of their arguments and axes, and some write to them."""
    parameters = inspect.signature(loss).parameters
    is_time_first = name.startswith("cal_")
    signals = [(x.T if is_time_first else x)[..., None].clone() for x in (estimate, target)]
    lengths = {"lens": estimate.new_ones(len(estimate))} if "lens" in parameters else {}
    values = loss(*(signals[::-1] if "estimate_source" in parameters else signals), **lengths)
    return values[0] if isinstance(values, tuple) else values
