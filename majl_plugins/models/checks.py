"""The test kit, for `majl plugins --check` and for plugin authors' own tests."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.models.building import build_half, build_model
from majl_plugins.models.model_file import load_cascade, save_model
from majl_plugins.nn.contracts import PitchEstimator, Separator, TrainingStep, Weighting, as_tensors
from majl_plugins.nn.devices import has_fast_bf16
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import ModelSpec
from majl_plugins.nn.pitch_classes import PitchClassifier
from majl_plugins.plugins.registry import installed

_MOST_STEPS = 400
# Halving the mixture alone scores 3 dB on this batch.
_FITTED_SDR = 6.0
_FITTED_ACCURACY = 0.8
_PITCHES = (196.0, 311.0)
_SECONDS = 0.32

_FRAMES = 40
# A weighting may rest for part of a stage, or act on every tenth batch only.
_PROGRESS = [step / 11 for step in range(12)]

CHECKED_KINDS = ("separator", "pitch estimator", "weighting")


class Verdict(NamedTuple):
    """A check's `outcome` is ok, skipped or FAILED. The last two have a `reason`."""

    check: str
    outcome: str
    reason: str = ""


class _SkippedError(Exception):
    """The check does not apply, or cannot run on this machine."""


def _require_bf16() -> None:
    if not has_fast_bf16(torch.device("cpu")):
        raise _SkippedError("this CPU has no bfloat16 arithmetic")


def half_checks(kind: str, name: str, arguments: dict[str, Any]) -> dict[str, Callable[[], None]]:
    """Each one raises if it fails."""
    is_separator = kind == "separator"
    spec = (
        ModelSpec(name, "compact", arguments)
        if is_separator
        else ModelSpec("identity", name, {}, arguments)
    )
    separator = build_half(kind, name, arguments)[0] if is_separator else None
    if separator and separator.sources:
        spec = replace(spec, target=separator.target or separator.sources[0])
    model = build_model(spec)
    model.separator.train_only(model.separator.sources)
    subject = _HalfSubject(model, is_separator)
    return {
        "shapes": subject.shapes,
        "odd lengths": subject.odd_lengths,
        "silence": subject.silence,
        "gradients": subject.gradients,
        "mixed precision": subject.mixed_precision,
        "overfitting one batch": subject.overfitting,
        "saving and loading": subject.saving,
    }


class _HalfSubject:
    """One half of a model, fed at its own rate with two tones under steady interference."""

    def __init__(self, model: JointModel, is_separator: bool) -> None:
        self.model, self.is_separator = model, is_separator
        self.part: Separator | PitchEstimator = model.separator if is_separator else model.estimator
        self.trainable = {name: p for name, p in self.part.named_parameters() if p.requires_grad}
        times = torch.arange(round(_SECONDS * self.part.sample_rate)) / self.part.sample_rate
        phase = 2 * torch.pi * torch.tensor(_PITCHES)[:, None] * times
        self.target = self._channels(
            0.6 * (phase.sin() + 0.5 * (2 * phase).sin() + 0.3 * (3 * phase).sin())
        )
        interference = self._channels(0.7 * (2 * torch.pi * 2500 * times).sin().expand(2, -1))
        self.audio = (
            self.target + interference * is_separator + 0.01 * torch.randn_like(self.target)
        )
        self.sources = model.separator.sources if is_separator else ()
        if self.sources:
            # Each learns the tones at a level of its own.
            self.target = torch.stack(
                [self.target / (1 + n / 4) for n in range(len(self.sources))], 1
            )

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
        idle = [name for name, tensor in self.trainable.items() if tensor.grad is None]
        require(not idle, f"no gradient reaches {', '.join(idle[:5])}; freeze what is unused")
        if isinstance(self.part, PitchEstimator) and self.part.differentiable:
            reached = audio.grad is not None and audio.grad.any()
            require(reached, "no gradient reaches the input, so the separator would get none")

    def mixed_precision(self) -> None:
        if not self.part.supports_bf16:
            raise _SkippedError("it does not set supports_bf16")
        _require_bf16()
        self._backward(self.audio, in_bf16=True)
        with torch.autocast("cpu", torch.bfloat16):
            self._evaluated(self.audio)

    def overfitting(self) -> None:
        if not self.trainable:
            return
        optimizer = torch.optim.Adam(self.trainable.values(), 1e-3, foreach=True)
        for step in range(_MOST_STEPS):
            optimizer.param_groups[0]["lr"] = 2e-3 * min((step + 1) / 20, 1)
            output = self._backward(self.audio)
            if (shortfall := self._shortfall(output.detach())) is None:
                return
            nn.utils.clip_grad_norm_(self.trainable.values(), 1)
            optimizer.step()
        raise MajlError(f"after {_MOST_STEPS} steps it has only {shortfall}")

    def saving(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            save_model(self.model, Path(folder, "model.safetensors"))
            loaded = load_cascade(Path(folder, "model.safetensors"), "this check")
        with torch.no_grad():
            again = self._run(
                loaded.separator if self.is_separator else loaded.estimator, self.audio
            )
        same = torch.allclose(self._evaluated(self.audio), again, rtol=1e-3, atol=1e-4)
        require(same, "the loaded model's output differs; is all its state in state_dict()?")

    def _channels(self, audio: Tensor) -> Tensor:
        count = self.part.channels if isinstance(self.part, Separator) else 1
        return audio if count == 1 else audio.unsqueeze(1).repeat(1, count, 1)

    def _run(self, part: Any, audio: Tensor) -> Tensor:
        if not self.sources:
            return part(audio)  # type: ignore[no-any-return]
        output: Tensor = part.select(audio, self.sources)
        return output.reshape(len(audio), len(self.sources), *audio.shape[1:-1], -1)

    @torch.no_grad()
    def _evaluated(self, audio: Tensor) -> Tensor:
        output, expected = self._run(self.part.eval(), audio), tuple(audio.shape)
        if self.sources:
            expected = (len(audio), len(self.sources), *audio.shape[1:])
        if isinstance(self.part, PitchEstimator):
            expected = (len(audio), audio.shape[-1] // self.part.hop + 1, self.part.grid.bins)
        found = tuple(output.shape)
        problem = f"input {tuple(audio.shape)} gave {found}, not {expected}"
        is_unnamed = self.is_separator and len(found) > len(expected)
        require(found == expected, problem + "; name its outputs in `sources`" * is_unnamed)
        require(output.isfinite().all(), "the output is not finite")
        return output

    def _backward(self, audio: Tensor, in_bf16: bool = False) -> Tensor:
        self.part.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=in_bf16):
            output = self._run(self.part.train(), audio).float()
        if self.is_separator:
            loss = (output - self.target).abs().mean()
        else:
            hz = torch.tensor(_PITCHES)[:, None].expand(output.shape[:2])
            loss = nn.functional.binary_cross_entropy_with_logits(
                output, self.model.grid.targets(hz, 25), pos_weight=torch.tensor(10.0)
            )
        if loss.requires_grad:
            loss.backward()
        gradients = (tensor.grad for tensor in self.trainable.values() if tensor.grad is not None)
        require(
            all(gradient.isfinite().all() for gradient in gradients), "a gradient is not finite"
        )
        return output

    def _shortfall(self, output: Tensor) -> str | None:
        if self.is_separator:
            sdr = 10 * torch.log10(
                self.target.square().sum() / (output - self.target).square().sum()
            )
            return None if sdr >= _FITTED_SDR else f"{sdr:.1f} dB SDR, of {_FITTED_SDR:g}"
        hz = self.model.grid.decode(output.sigmoid())[0]
        right = is_correct(hz, torch.tensor(_PITCHES)[:, None]).float().mean()
        return None if right >= _FITTED_ACCURACY else f"{right:.0%} of the frames right"


def weighting_checks(name: str, arguments: dict[str, Any]) -> dict[str, Callable[[], None]]:
    """Each one raises if it fails."""
    subject = _WeightingSubject(
        lambda: installed().create("weighting", name, arguments, PitchGrid())
    )
    return {
        "loss and statistics": subject.stage,
        "gradients": subject.gradients,
        "no trusted labels": lambda: subject.stage(trusted=False),
        "mixed precision": subject.mixed_precision,
        "saving and loading": subject.saving,
    }


class _WeightingSubject:
    """A weighting, fed by a stand-in model whose frames are right, wrong and unvoiced."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self.build, self.weighting = build, build()
        require(isinstance(self.weighting, Weighting), "It must subclass majl_plugins.Weighting.")
        grid, frame = PitchGrid(), torch.arange(_FRAMES).expand(2, -1)
        self.hz = torch.where(frame < 32, 220.0, 0.0)
        self.targets = grid.targets(self.hz, 25)
        separated, self.clean = (
            grid.targets(self.hz * (1 + frame // run % 2), 25).clamp(0.02, 0.9) for run in (16, 8)
        )
        self.error = torch.randn(2, _FRAMES, requires_grad=True)
        self.logits = separated.logit().requires_grad_()

    def stage(self, trusted: bool = True, in_bf16: bool = False) -> None:
        self.weighting.zero_grad()
        self.error.grad = self.logits.grad = None
        for progress in _PROGRESS:
            with torch.autocast("cpu", torch.bfloat16, enabled=in_bf16):
                loss = self._loss(self.weighting, progress, trusted)
            loss.backward()
        tensors = self.error, self.logits, *self.weighting.parameters()
        finite = all(tensor.grad is None or tensor.grad.isfinite().all() for tensor in tensors)
        require(finite, "a gradient is not finite")

    def gradients(self) -> None:
        self.stage()
        halves = {"the separator": self.error.grad, "the estimator": self.logits.grad}
        idle = [half for half, gradient in halves.items() if gradient is None or not gradient.any()]
        own = self.weighting.named_parameters()
        idle += [name for name, tensor in own if tensor.requires_grad and tensor.grad is None]
        require(not idle, f"no gradient reaches {', '.join(idle[:5])}")

    def mixed_precision(self) -> None:
        _require_bf16()
        self.stage(in_bf16=True)

    def saving(self) -> None:
        resumed, losses = self.build(), []
        resumed.load_state_dict(self.weighting.state_dict())
        for weighting in (self.weighting, resumed):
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


def run_checks(kind: str, name: str, arguments: dict[str, Any]) -> Iterator[Verdict]:
    """Yield each check's verdict as it is reached."""
    torch.manual_seed(0)
    if kind == "weighting":
        checks = weighting_checks(name, arguments)
    else:
        checks = half_checks(kind, name, arguments)
    for title, check in checks.items():
        try:
            check()
        except _SkippedError as error:
            yield Verdict(title, "skipped", str(error))
        except MajlError as error:
            yield Verdict(title, "FAILED", str(error))
        except Exception as error:
            yield Verdict(title, "FAILED", f"{type(error).__name__}: {error}")
        else:
            yield Verdict(title, "ok")
