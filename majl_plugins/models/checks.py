"""The test kit, for `majl plugins --check` and for plugin authors' own tests."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import SkipTest

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.models.building import build_half, build_model
from majl_plugins.models.model_file import load_cascade, save_model
from majl_plugins.nn.contracts import PitchEstimator, TrainingStep, Weighting, as_tensors
from majl_plugins.nn.devices import has_fast_bf16
from majl_plugins.nn.model import ModelSpec
from majl_plugins.nn.pitch_classes import PitchClassifier
from majl_plugins.plugins.registry import installed

_MOST_STEPS = 400
# Halving the mixture alone scores 3 dB on this batch.
_FITTED_SDR = 6.0
_FITTED_ACCURACY = 0.8
_HZ = torch.tensor([[196.0], [311.0]])
_SECONDS = 0.32

_FRAMES = 40
# A weighting may rest for part of a stage, or act on every tenth batch only.
_PROGRESS = [step / 11 for step in range(12)]

CHECKED_KINDS = ("separator", "pitch estimator", "weighting")


def _require_bf16() -> None:
    if not has_fast_bf16(torch.device("cpu")):
        raise SkipTest("this CPU has no bfloat16 arithmetic")


def _require_finite_gradients(*tensors: Tensor) -> None:
    finite = all(tensor.grad is None or tensor.grad.isfinite().all() for tensor in tensors)
    require(finite, "a gradient is not finite")


def _without_gradient(part: nn.Module) -> list[str]:
    return [name for name, p in part.named_parameters() if p.requires_grad and p.grad is None]


class _HalfChecks:
    """One half of a model, fed at its own rate with two tones under steady interference."""

    def __init__(self, kind: str, name: str, arguments: dict[str, Any]) -> None:
        self.is_separator, spec = kind == "separator", ModelSpec("identity", name, {}, arguments)
        if self.is_separator:
            separator = build_half(kind, name, arguments)[0]
            target = separator.target or next(iter(separator.sources), None)
            spec = ModelSpec(name, "compact", arguments, target=target)
        self.model, self.role = build_model(spec), "separator" if self.is_separator else "estimator"
        self.part, self.sources = getattr(self.model, self.role), self.model.separator.sources
        self.model.separator.train_only(self.sources)
        times = torch.arange(round(_SECONDS * self.part.sample_rate)) / self.part.sample_rate
        phase = 2 * torch.pi * _HZ * times
        tone = phase.sin() + 0.5 * (2 * phase).sin() + 0.3 * (3 * phase).sin()
        tones = self._channels(0.6 * tone)
        interference = 0.7 * (2 * torch.pi * 2500 * times).sin() * self.is_separator
        self.audio = tones + interference + 0.01 * torch.randn_like(tones)
        # Each source learns the tones at a level of its own.
        self.target = torch.stack([tones / (1 + n / 4) for n in range(len(self.sources) or 1)], 1)

    def shapes(self) -> None:
        both, alone = self._evaluated(self.audio), self._evaluated(self.audio[:1])
        close = (both[:1] - alone).abs().max() <= 1e-2 * alone.abs().max() + 1e-4
        require(close, "an example's output depends on the others in its batch")

    def odd_lengths(self) -> None:
        for samples in (1, 319, 801, 4097):
            self._evaluated(self._channels(torch.randn(1, samples)))

    def silence(self) -> None:
        self._evaluated(torch.zeros_like(self.audio))
        self._backward(torch.zeros_like(self.audio))

    def gradients(self) -> None:
        audio = self.audio.clone().requires_grad_(not self.is_separator)
        self._backward(audio)
        if isinstance(self.part, PitchClassifier):
            # Some of its heads serve its own objective only.
            sum(head.sum() for head in self.part.heads(self.audio).values()).backward()  # type: ignore[union-attr]
        idle = _without_gradient(self.part)
        require(not idle, f"no gradient reaches {', '.join(idle[:5])}; freeze what is unused")
        if isinstance(self.part, PitchEstimator) and self.part.differentiable:
            reached = audio.grad is not None and audio.grad.any()
            require(reached, "no gradient reaches the input, so the separator would get none")

    def mixed_precision(self) -> None:
        if not self.part.supports_bf16:
            raise SkipTest("it does not set supports_bf16")
        _require_bf16()
        self._backward(self.audio, in_bf16=True)
        with torch.autocast("cpu", torch.bfloat16):
            self._evaluated(self.audio)

    def overfitting_one_batch(self) -> None:
        if not (trainable := [p for p in self.part.parameters() if p.requires_grad]):
            return
        optimizer = torch.optim.Adam(trainable, 1e-3, foreach=True)
        for step in range(_MOST_STEPS):
            optimizer.param_groups[0]["lr"] = 2e-3 * min((step + 1) / 20, 1)
            if (shortfall := self._shortfall(self._backward(self.audio))) is None:
                return
            nn.utils.clip_grad_norm_(trainable, 1)
            optimizer.step()
        raise MajlError(f"after {_MOST_STEPS} steps it has only {shortfall}")

    def saving_and_loading(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            save_model(self.model, path := Path(folder, "model.safetensors"))
            loaded = getattr(load_cascade(path, "this check"), self.role)
        before, after = self._evaluated(self.audio), self._evaluated(self.audio, loaded)
        same = torch.allclose(before, after, rtol=1e-3, atol=1e-4)
        require(same, "the loaded model's output differs; is all its state in state_dict()?")

    def _channels(self, audio: Tensor) -> Tensor:
        count = self.model.separator.channels
        return audio if count == 1 else audio.unsqueeze(1).repeat(1, count, 1)

    def _run(self, part: Any, audio: Tensor) -> Tensor:
        """An estimator's logits, or a separator's output with an axis of sources."""
        if not self.is_separator:
            return part(audio)
        output = part.select(audio, self.sources)
        return output.reshape(*output.shape[:2], *audio.shape[1:-1], -1)

    @torch.no_grad()
    def _evaluated(self, audio: Tensor, part: nn.Module | None = None) -> Tensor:
        output = self._run((part or self.part).eval(), audio)
        found, expected = tuple(output.shape), (len(audio), self.target.shape[1], *audio.shape[1:])
        if not self.is_separator:
            expected = (len(audio), audio.shape[-1] // self.part.hop + 1, self.part.grid.bins)
        require(found == expected, f"input {tuple(audio.shape)} gave {found}, not {expected}")
        require(output.isfinite().all(), "the output is not finite")
        return output

    def _backward(self, audio: Tensor, in_bf16: bool = False) -> Tensor:
        self.part.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=in_bf16):
            output = self._run(self.part.train(), audio).float()
        if self.is_separator:
            loss = (output - self.target).abs().mean()
        else:
            targets = self.model.grid.targets(_HZ.expand(output.shape[:2]), 25)
            loss = nn.BCEWithLogitsLoss(pos_weight=torch.tensor(10.0))(output, targets)
        if loss.requires_grad:
            loss.backward()
        _require_finite_gradients(*self.part.parameters())
        return output.detach()

    def _shortfall(self, output: Tensor) -> str | None:
        if self.is_separator:
            sdr = 20 * torch.log10(self.target.norm() / (output - self.target).norm())
            return None if sdr >= _FITTED_SDR else f"{sdr:.1f} dB SDR, of {_FITTED_SDR:g}"
        right = is_correct(self.model.grid.decode(output.sigmoid())[0], _HZ).float().mean()
        return None if right >= _FITTED_ACCURACY else f"{right:.0%} of the frames right"


class _WeightingChecks:
    """A weighting, fed by a stand-in model whose frames are right, wrong and unvoiced."""

    def __init__(self, kind: str, name: str, arguments: dict[str, Any]) -> None:
        grid, frame = PitchGrid(), torch.arange(_FRAMES).expand(2, -1)
        self.weighting, self.resumed = (
            installed().create(kind, name, arguments, grid) for _ in range(2)
        )
        require(isinstance(self.weighting, Weighting), "It must subclass majl_plugins.Weighting.")
        self.hz = torch.where(frame < 32, 220.0, 0.0)
        self.targets = grid.targets(self.hz, 25)
        separated, self.clean = (
            grid.targets(self.hz * (1 + frame // run % 2), 25).clamp(0.02, 0.9) for run in (16, 8)
        )
        self.error = torch.randn(2, _FRAMES, requires_grad=True)
        self.logits = separated.logit().requires_grad_()

    def loss_and_statistics(self, trusted: bool = True, in_bf16: bool = False) -> None:
        self.weighting.zero_grad()
        self.error.grad = self.logits.grad = None
        for progress in _PROGRESS:
            with torch.autocast("cpu", torch.bfloat16, enabled=in_bf16):
                loss = self._loss(self.weighting, progress, trusted)
            loss.backward()
        _require_finite_gradients(self.error, self.logits, *self.weighting.parameters())

    def gradients(self) -> None:
        self.loss_and_statistics()
        halves = {"the separator": self.error.grad, "the estimator": self.logits.grad}
        idle = [half for half, gradient in halves.items() if gradient is None or not gradient.any()]
        idle += _without_gradient(self.weighting)
        require(not idle, f"no gradient reaches {', '.join(idle[:5])}")

    def no_trusted_labels(self) -> None:
        self.loss_and_statistics(trusted=False)

    def mixed_precision(self) -> None:
        _require_bf16()
        self.loss_and_statistics(in_bf16=True)

    def saving_and_loading(self) -> None:
        self.resumed.load_state_dict(self.weighting.state_dict())
        losses = []
        for weighting in (self.weighting, self.resumed):
            torch.manual_seed(0)
            losses.append(self._loss(weighting, 1.0, True))
        same = torch.allclose(losses[0], losses[1], rtol=1e-4)
        require(same, "a resumed run's loss would differ; is all its state in state_dict()?")

    def _loss(self, weighting: Weighting, progress: float, trusted: bool) -> Tensor:
        activations = self.logits.sigmoid()
        step = TrainingStep(
            separation_loss=self.error.abs() * trusted,
            pitch_loss=(activations - self.targets).square().mean(-1) * trusted,
            trusted=torch.full((2, _FRAMES), trusted),
            hz=self.hz,
            targets=self.targets,
            activations=activations,
            clean_activations=lambda: self.clean,
            progress=progress,
            squared_error=lambda: self.error.square() * trusted,
            parameters=[self.error, self.logits],
        )
        result = weighting(step)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        require(is_pair, "it must return the loss and a dict of statistics")
        loss: Tensor = result[0]
        require(isinstance(loss, Tensor) and loss.numel() == 1, "the loss must be a scalar tensor")
        require(loss.isfinite(), "the loss is not finite")
        as_tensors(result[1])
        return loss


def check_separator(name: str, **arguments: Any) -> None:
    """Test that a separator keeps its contract, as `majl plugins --check` does.

    Args:
        name: Its registered name.
        **arguments: Those of its factory. Small sizes make the test quick.

    Raises:
        AssertionError: Names each check that failed.
    """
    _assert_all("separator", name, arguments)


def check_estimator(name: str, **arguments: Any) -> None:
    """Test that a pitch estimator keeps its contract, as `majl plugins --check` does.

    Args:
        name: Its registered name.
        **arguments: Those of its factory. Small sizes make the test quick.

    Raises:
        AssertionError: Names each check that failed.
    """
    _assert_all("pitch estimator", name, arguments)


def check_weighting(name: str, **arguments: Any) -> None:
    """Test that a weighting keeps its contract, as `majl plugins --check` does.

    Args:
        name: Its registered name.
        **arguments: Those of its factory. Small sizes make the test quick.

    Raises:
        AssertionError: Names each check that failed.
    """
    _assert_all("weighting", name, arguments)


def _assert_all(kind: str, name: str, arguments: dict[str, Any]) -> None:
    verdicts = run_checks(kind, name, arguments)
    if failed := [f"{check}: {why}" for check, outcome, why in verdicts if outcome == "FAILED"]:
        raise AssertionError("\n".join([f"The {kind} '{name}' fails:", *failed]))


def run_checks(kind: str, name: str, arguments: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Yield each check's title, its outcome (ok, skipped or FAILED) and any reason for that.

    The checks are the public methods of the classes above. Each one raises if it fails.
    """
    torch.manual_seed(0)
    checks = (_WeightingChecks if kind == "weighting" else _HalfChecks)(kind, name, arguments)
    for method in (method for method in vars(type(checks)) if not method.startswith("_")):
        outcome, reason = "ok", ""
        try:
            getattr(checks, method)()
        except (SkipTest, MajlError) as error:
            outcome, reason = "skipped" if isinstance(error, SkipTest) else "FAILED", str(error)
        except Exception as error:
            outcome, reason = "FAILED", f"{type(error).__name__}: {error}"
        yield method.replace("_", " "), outcome, reason
