"""Jansson et al. 2019, section III: L1 on magnitudes and L2 on salience."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.models.model_file import load_cascade
from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.joint import JointModel, reframe
from majl_plugins.nn.model import Model
from majl_plugins.systems.stacked_unet.network import StackedUNet
from majl_plugins.systems.stacked_unet.salience import SalienceModel
from majl_plugins.tasks.melody.examples import Example, pitch_targets
from majl_plugins.training.contracts import Objective


class SalienceLoss(Objective):
    """Targets come from the labels, or from a `teacher`'s estimator on the clean source.

    The teacher is a model, `shipped` or a model file. With `every_stage`, each network of a stack
    has the loss of its task, and else only the last. `cross_entropy` replaces the L2 loss.
    """

    model: SalienceModel

    def __init__(
        self,
        model: Model,
        teacher: JointModel | str | None = None,
        pitch_weight: float = 0.1,
        blur_cents: float = 20.0,
        every_stage: bool = True,
        cross_entropy: bool = False,
    ) -> None:
        if not isinstance(model, SalienceModel):
            raise ValueError("it trains the networks stacked_unet and hs_wp")
        super().__init__(model)
        self.teacher, self.makes_own_labels = None, teacher is not None
        if teacher is not None:
            own = teacher if isinstance(teacher, JointModel) else load_cascade(teacher, "a teacher")
            self.teacher = JointModel(own.separator, own.estimator, model.sample_rate, model.hop)
            self.teacher.requires_grad_(False)
            self.teacher.trained_on = own.trained_on
        self.pitch_weight, self.blur_cents = pitch_weight, blur_cents
        self.every_stage, self.cross_entropy = every_stage, cross_entropy
        self._frozen: list[nn.Module] = []
        if isinstance(model, StackedUNet) and model.topology == "separately_trained":
            self.stage_shares = (0.5, 0.5)

    def begin(self, stage: int, examples: Any) -> None:
        """Trained separately, the source network has the first stage and the pitch the second."""
        super().begin(stage, examples)
        if len(self.stage_shares) == 2:
            self._frozen = [self.model.get_submodule(f"networks.{2 - stage}").requires_grad_(False)]

    def train(self, mode: bool = True) -> Self:
        """Set the mode. The teacher and a frozen network stay in evaluation mode."""
        super().train(mode)
        for part in filter(None, (self.teacher, *self._frozen)):
            part.eval()
        return self

    def merit(self, scores: Mapping[str, float]) -> float:
        """Rank an epoch: by SDR alone in a stage that leaves the pitch network untrained."""
        is_early = self.stage < len(self.stage_shares)
        return scores.get("sdr", 0) if is_early else super().merit(scores)

    def forward(self, batch: Example[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """A frame whose label is missing adds nothing to that task."""
        model, (targets, has_pitch) = self.model, self._targets(batch)
        voice = model.energy(batch.target)
        energy = voice if model.oracle == "target" else model.energy(batch.mixture)
        masks, saliences = model.estimates(energy, targets if model.oracle == "pitch" else None)
        if self.stage < len(self.stage_shares):
            saliences = []
        first = 0 if self.every_stage else -1
        # In these units, a frame of white noise with level 1 has magnitudes near 1.
        heard, wanted = (x.sqrt() / model.stft.window.norm() for x in (energy, voice))
        has_stem = batch.separation_confidence
        source = [
            ((mask * heard - wanted).abs().mean(-1) * has_stem).mean() for mask in masks[first:]
        ]
        pitch = [(self._error(logits, targets) * has_pitch).mean() for logits in saliences[first:]]
        total = torch.stack([*source, *(self.pitch_weight * loss for loss in pitch)]).sum()
        finals = {"separation_loss": source, "pitch_loss": pitch}
        return total, {name: losses[-1] for name, losses in finals.items() if losses}

    def _error(self, logits: Tensor, targets: Tensor) -> Tensor:
        if self.cross_entropy:
            errors = functional.binary_cross_entropy_with_logits(logits, targets, reduction="none")
            return errors.sum(-1)
        return (logits.sigmoid() - targets).square().sum(-1)

    @torch.no_grad()
    def _targets(self, batch: Example[Tensor]) -> tuple[Tensor, Tensor]:
        """Salience (batch, frames, bins), and which frames have it."""
        grid = self.model.grid
        if self.teacher is None:
            known = batch.pitch_confidence * grid.covers(batch.hz)
            return pitch_targets(grid, batch, self.blur_cents), known
        activations, own = self.teacher.estimate(batch.target).sigmoid(), self.teacher.grid
        start = float(own.to_position(torch.tensor(grid.lowest_hz)))
        stride = grid.cents_per_bin / own.cents_per_bin
        regridded = reframe(activations.transpose(1, 2), stride, grid.bins, start).transpose(1, 2)
        covered = own.covers(grid.frequencies()).to(regridded.device)
        return regridded * covered, batch.separation_confidence
