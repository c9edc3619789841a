"""One batch through the joint model and a weighting, to the loss that is minimised."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import require
from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting
from majl_plugins.nn.joint import JointModel, SourcesModel
from majl_plugins.nn.model import Model
from majl_plugins.plugins.registry import installed
from majl_plugins.systems.majl.confidence import is_trusted
from majl_plugins.systems.majl.frame_losses import FrameLoss, frame_means
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.systems.majl.two_stage import TwoStages
from majl_plugins.tasks.melody.examples import Example, pitch_targets
from majl_plugins.training.contracts import Objective


def pitch_loss(logits: Tensor, targets: Tensor, positive_weight: float = 1.0) -> Tensor:
    """The paper's eq. 2 for each frame: binary cross-entropy, as a mean over the bins.

    Args:
        logits: The estimator's output, (batch, frames, bins).
        targets: The labels in that shape, as `PitchGrid.targets` gives them.
        positive_weight: How many times the bins of the true pitch count.

    Returns:
        (batch, frames).

    Example:
        >>> pitch_loss(torch.zeros(1, 2, 360), torch.zeros(1, 2, 360))
        tensor([[0.6931, 0.6931]])
    """
    weight = logits.new_full((), positive_weight)
    return functional.binary_cross_entropy_with_logits(
        logits, targets, pos_weight=weight, reduction="none"
    ).mean(-1)


def trusted_pitch_loss(
    grid: PitchGrid, logits: Tensor, batch: Example[Tensor], settings: MajlSettings
) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's loss, which is 0 unless its label is trusted; those frames; and the targets."""
    targets = pitch_targets(grid, batch, settings.blur_cents)
    has_pitch = is_trusted(batch.pitch_confidence, settings.confidence_threshold)
    has_pitch &= grid.covers(batch.hz)
    return pitch_loss(logits, targets, settings.positive_weight) * has_pitch, has_pitch, targets


def _random_state(device: torch.device) -> Callable[[], None]:
    """A function that puts the generators of the CPU and of `device` back as they are now."""
    backend: Any = getattr(torch, device.type, None)
    of_cpu = torch.get_rng_state()
    of_device = backend.get_rng_state(device) if hasattr(backend, "get_rng_state") else None

    def restore() -> None:
        torch.set_rng_state(of_cpu)
        if of_device is not None:
            backend.set_rng_state(of_device, device)

    return restore


@contextmanager
def _leaving_no_trace(network: nn.Module, device: torch.device) -> Iterator[None]:
    """The block changes neither later random numbers nor the network's buffers.

    It works on copies of those: writing old values back would spoil a pending backward pass.
    """
    restore_random_state, parts = _random_state(device), network.modules()
    originals = [(part, *named) for part in parts for named in part.named_buffers(recurse=False)]
    try:
        for part, name, buffer in originals:
            setattr(part, name, buffer.clone())
        yield
    finally:
        restore_random_state()
        for part, name, buffer in originals:
            setattr(part, name, buffer)


class JointObjective(Objective):
    """MAJL's: the two task losses of a cascade, joined by a weighting."""

    model: JointModel
    takes_channels = True
    curriculum = TwoStages

    def __init__(self, model: JointModel, settings: MajlSettings) -> None:
        super().__init__(model)
        self.settings = settings
        # Without a pitch there are no two losses to weigh.
        method = (settings.method, settings.method_args) if model.gives_pitch else ("naive", {})
        self.weighting = installed().create("weighting", *method, model.grid)
        problem = f"The weighting '{settings.method}' must subclass majl_plugins.Weighting."
        require(isinstance(self.weighting, Weighting), problem)
        self.separation_loss = FrameLoss(settings.separation_loss)

    def parts(self) -> list[nn.Module]:
        """The two halves and the weighting."""
        return [self.model.separator, self.model.estimator, self.weighting]

    def train(self, mode: bool = True) -> Self:
        """A frozen half keeps its normalisation statistics too, and drops nothing out."""
        super().train(mode)
        for half in (self.model.separator, self.model.estimator):
            if not any(parameter.requires_grad for parameter in half.parameters()):
                for module in half.modules():
                    # cuDNN passes gradients through a recurrent layer only in training mode.
                    module.training = mode and isinstance(module, nn.RNNBase)
                    if isinstance(module, nn.RNNBase):
                        module.dropout = 0.0
        return self

    def forward(self, batch: Example[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """Return the total loss and the statistics to log."""
        return self.losses(batch, self.model.separate(batch.mixture), progress)

    def losses(
        self, batch: Example[Tensor], separated: Tensor, progress: float
    ) -> tuple[Tensor, Statistics]:
        """As `forward`, given the separator's output."""
        model, settings = self.model, self.settings
        hop = model.audio_format.hop if batch.mixture.ndim == 3 else model.hop
        rewind = _random_state(separated.device)

        @torch.no_grad()
        def clean_pass() -> Tensor:
            """In the separated pass's mode and with its dropout, so only the source differs."""
            with _leaving_no_trace(model.estimator, separated.device):
                rewind()
                activations = model.estimate(batch.target).sigmoid()
            # Weights that autocast has cast here pass no gradient, so they must not be used again.
            torch.clear_autocast_cache()
            return activations

        # It takes least memory before the estimator's graph exists, so a weighting may ask ahead.
        clean = clean_pass() if progress >= self.weighting.judges_from else None
        logits = model.estimate(separated if self.weighting.joint else batch.target)
        pitch, has_pitch, targets = trusted_pitch_loss(model.grid, logits, batch, settings)

        least = settings.separation_threshold
        least = settings.confidence_threshold if least is None else least
        has_stem = is_trusted(batch.separation_confidence, least)
        separation = self.separation_loss(separated, batch.target, has_stem, hop)
        step = TrainingStep(
            separation_loss=separation,
            pitch_loss=pitch * settings.pitch_loss_weight,
            trusted=has_stem & has_pitch,
            hz=batch.hz,
            targets=targets,
            activations=logits.sigmoid(),
            clean_activations=lambda: clean_pass() if clean is None else clean,
            progress=progress,
            parameters=list(model.parameters()),
            squared_error=lambda: frame_means((separated - batch.target) ** 2, hop) * has_stem,
            is_absolute_error=self.separation_loss.is_absolute_error,
        )
        total, statistics = self.weighting(step)
        return total, {"separation_loss": separation, "pitch_loss": pitch} | statistics


class SeveralObjective(Objective):
    """A `JointObjective` for each target, so each has its own weighting and its own cases."""

    model: SourcesModel
    takes_channels = True
    curriculum = TwoStages

    def __init__(self, model: SourcesModel, settings: MajlSettings) -> None:
        super().__init__(model)
        self._each = [JointObjective(member, settings) for member in model.members]
        self.weightings = nn.ModuleList(objective.weighting for objective in self._each)
        self.separation_losses = nn.ModuleList(own.separation_loss for own in self._each)

    def parts(self) -> list[nn.Module]:
        """Each target's halves and weighting, and a separator that they share only once."""
        return list(dict.fromkeys(part for own in self._each for part in own.parts()))

    def train(self, mode: bool = True) -> Self:
        """Each target treats its frozen halves as it would alone."""
        super().train(mode)
        for objective in self._each:
            objective.train(mode)
        return self

    def forward(self, batch: Example[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """The sum of the losses, and each target's statistics, as in `pitch_loss/bass`."""
        losses, statistics = [], dict[str, Tensor]()
        is_shared = self.model.shares_separator
        stems = self.model.separate(batch.mixture[:, 0]).unbind(1) if is_shared else ()
        for index, objective in enumerate(self._each):
            example = Example(*(values[:, index] for values in batch))
            separated = stems[index] if stems else objective.model.separate(example.mixture)
            loss, own = objective.losses(example, separated, progress)
            losses.append(loss)
            statistics |= {f"{name}/{objective.model.target}": own[name] for name in own}
        return torch.stack(losses).sum(), statistics


def joint_objective(model: Model, recipe_settings: MajlSettings) -> Objective:
    """With the weighting that the recipe names as its `method`."""
    if isinstance(model, SourcesModel):
        return SeveralObjective(model, recipe_settings)
    problem = f"The network '{recipe_settings.network}' needs an `objective`; see `majl plugins`."
    require(isinstance(model, JointModel), problem)
    return JointObjective(cast(JointModel, model), recipe_settings)
