"""One batch through the joint model and a weighting, to the loss that is minimised."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting
from majl_plugins.nn.joint import JointModel, SourcesModel
from majl_plugins.nn.model import Model
from majl_plugins.plugins.registry import installed
from majl_plugins.systems.majl.confidence import is_trusted
from majl_plugins.systems.majl.dwhs_plus import DynamicWeightsPlus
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
    weight = logits.new_tensor(positive_weight)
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


class RandomState:
    """The random generators of the CPU and of `device`, as they are now."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._backend = device, getattr(torch, device.type, None)
        self._of_cpu = torch.get_rng_state()
        read = getattr(self._backend, "get_rng_state", None)
        self._of_device = read(device) if read else None

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """The block draws the numbers that followed this state. Later draws are not affected."""
        present = RandomState(self._device)
        self._restore()
        try:
            yield
        finally:
            present._restore()

    def _restore(self) -> None:
        torch.set_rng_state(self._of_cpu)
        if self._backend is not None and self._of_device is not None:
            self._backend.set_rng_state(self._of_device, self._device)


@contextmanager
def spare_buffers(network: nn.Module) -> Iterator[None]:
    """The block works on copies: writing old values back would spoil a pending backward pass."""
    originals = [
        (module, name, buffer)
        for module in network.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]
    try:
        for module, name, buffer in originals:
            setattr(module, name, buffer.clone())
        yield
    finally:
        for module, name, buffer in originals:
            setattr(module, name, buffer)


class JointObjective(Objective):
    """MAJL's: the two task losses of a cascade, joined by a weighting."""

    model: JointModel
    takes_channels = True
    curriculum = TwoStages

    def __init__(self, model: JointModel, weighting: Weighting, settings: MajlSettings) -> None:
        super().__init__(model)
        self.weighting = weighting
        self.settings = settings
        self.separation_loss = FrameLoss(settings.separation_loss)
        if isinstance(weighting, DynamicWeightsPlus) and not self.separation_loss.is_absolute_error:
            # Those weights turn the absolute error into a squared one, in place of any other loss.
            weighting.error_weights = False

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
        clean_pass = partial(self._clean_activations, batch.target, RandomState(separated.device))
        # It takes least memory before the estimator's graph exists, so a weighting may ask ahead.
        is_wanted = progress >= self.weighting.judges_from
        clean = clean_pass() if is_wanted else None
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
        )
        total, statistics = self.weighting(step)
        return total, {"separation_loss": separation, "pitch_loss": pitch} | statistics

    @torch.no_grad()
    def _clean_activations(self, target: Tensor, random_state: RandomState) -> Tensor:
        """In the separated pass's mode and with its dropout, so that only the source differs.

        Looking at the true source must not move the estimator's normalisation statistics.
        """
        with random_state.replayed(), spare_buffers(self.model.estimator):
            activations = self.model.estimate(target).sigmoid()
        # Weights that autocast has cast here pass no gradient, so they must not be used again.
        torch.clear_autocast_cache()
        return activations


class SeveralObjective(Objective):
    """A `JointObjective` for each target, so each has its own weighting and its own cases."""

    model: SourcesModel
    takes_channels = True
    curriculum = TwoStages

    def __init__(self, model: SourcesModel, settings: MajlSettings) -> None:
        super().__init__(model)
        self._each = [_for_one(member, settings) for member in model.members]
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
    if not isinstance(model, JointModel):
        raise MajlError(
            f"The network '{recipe_settings.network}' needs an `objective`; see `majl plugins`."
        )
    return _for_one(model, recipe_settings)


def _for_one(model: JointModel, settings: MajlSettings) -> JointObjective:
    return JointObjective(model, weighting_for(model, settings), settings)


def weighting_for(model: JointModel, settings: MajlSettings) -> Weighting:
    """The one that the recipe names as its `method`."""
    # Without a pitch there are no two losses to weigh.
    method, arguments = (
        (settings.method, settings.method_args) if model.gives_pitch else ("naive", {})
    )
    weighting = installed().create("weighting", method, arguments, model.grid)
    if not isinstance(weighting, Weighting):
        raise MajlError(f"The weighting '{method}' must subclass majl_plugins.Weighting.")
    return weighting
