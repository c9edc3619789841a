"""The kinds of trainable, storable model, and what they have in common."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ArrayNetwork, MelodyInfo, ModelInfo, TranscriberInfo
from majl_plugins.core.targets import VOCALS, checked_names
from majl_plugins.nn import devices
from majl_plugins.nn.placement import choose_precision, device_of, on_arrays
from majl_plugins.storage.fingerprint import fingerprint_bytes

_OWN_HOMES = ("torch.", "majl_plugins.")
# A larger network keeps several cores busy with one chunk.
_SMALL_PARAMETERS = 5_000_000


@dataclass(frozen=True)
class ModelSpec:
    """Everything but the weights: plugin names, their arguments and the audio settings.

    `note_network` holds that network's arguments. Without one, rules find the notes.
    `lead_branch` holds those of the branch that finds the lead in the vocals, if there is one.
    The `target` is the vocals unless it is named. One with no pitch has an empty `estimator`.
    With `shares_separator`, it takes the source of its name from a separator that others use too.
    `untrained_sources` are the separator's outputs that nothing has trained.
    """

    separator: str
    estimator: str
    separator_args: dict[str, Any] = field(default_factory=dict)
    estimator_args: dict[str, Any] = field(default_factory=dict)
    sample_rate: int = 16000
    hop: int = 320
    note_network: dict[str, Any] | None = None
    target: str | None = None
    lead_branch: dict[str, Any] | None = None
    shares_separator: bool | None = None
    untrained_sources: list[str] | None = None

    def with_target(self, name: str) -> "ModelSpec":
        """For that source."""
        return replace(self, target=None if name == VOCALS else name)


# Stored digests are older than these fields, and than these classes' names.
_LATER_FIELDS = ("target", "lead_branch", "shares_separator", "untrained_sources")
_STORED_KINDS = {"AllStems": "_OneStem", "DCCRMaskNet": "_MaskNet"}


@dataclass(frozen=True)
class NetworkSpec:
    """Everything but the weights of a model that is one plugin: its name and its arguments."""

    network: str
    network_args: dict[str, Any] = field(default_factory=dict)


class Prediction(NamedTuple):
    """A model's output. Each kind of model says where its shapes differ.

    Args:
        target: The target's waveform, shaped as the mixture is.
        logits: The pitch logits, shaped (batch, frames, bins).
    """

    target: Tensor
    logits: Tensor


def weights_fingerprint(network: nn.Module, settings: dict[str, Any] | None = None) -> str:
    """The one digest of a network: its `settings` or else its layers' kinds, and its weights."""

    def as_bytes() -> Iterator[bytes]:
        kinds = (type(layer).__name__ for layer in network.modules())
        described = settings or [_STORED_KINDS.get(kind, kind) for kind in kinds]
        yield json.dumps(described, sort_keys=True, default=str).encode()
        for name, value in sorted(network.state_dict().items()):
            yield name.encode()
            if isinstance(value, Tensor):
                yield value.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()

    return fingerprint_bytes(as_bytes())


class Model(ModelInfo, nn.Module):
    """The base class of whole models. `predict` gives logits for `samples // hop + 1` frames.

    Attributes:
        sample_rate: The rate of its clock, in Hz.
        hop: The samples from one frame to the next.
        task_name: The registered task that knows what the logits mean.
        stems: The names of the outputs that add up to the input. A model may have none.
        audio_format: The audio that it hears, if that is not mono at `sample_rate`.
        supports_bf16: Whether it may run under bfloat16 autocast without being asked.
        spec: Set on a model that was built by plugin name, and lets it be saved.
    """

    supports_bf16: bool = False
    spec: ModelSpec | NetworkSpec | None = None

    def fingerprint(self) -> str:
        """A digest of the settings and weights, wherever they came from."""
        settings = asdict(self.spec) if self.spec else {}
        for key in _LATER_FIELDS:
            if settings.get(key) is None:
                settings.pop(key, None)
        return weights_fingerprint(self, settings)

    def predict(self, mixture: Tensor) -> Prediction:
        """Run on (batch, samples) with a level near 1. Without stems, the target is the input."""
        raise NotImplementedError

    def prefers_bf16(self, device: torch.device) -> bool:
        """Whether the model allows bfloat16, and it is quick on that device."""
        return choose_precision("auto", self, device) == "bf16"

    def array_network(self) -> ArrayNetwork:
        """`predict` as a function of arrays, on the model's device and in its precision."""
        return partial(on_arrays, self, self.predict)

    @property
    def batch_size(self) -> int:
        """As many chunks as its device takes."""
        return devices.batch_size(device_of(self))

    @property
    def runs_beside(self) -> bool:
        """A CUDA card leaves the cores free, and may be called from any thread."""
        return device_of(self).type == "cuda"

    @property
    def runs_on_each_core(self) -> bool:
        """Whether it is small, on a CPU, and made of parts that are known to be thread-safe."""
        homes = {type(part).__module__ for part in self.modules()}
        is_own = all(home.startswith(_OWN_HOMES) and "adapters" not in home for home in homes)
        size = sum(parameter.numel() for parameter in self.parameters())
        return is_own and size < _SMALL_PARAMETERS and device_of(self).type == "cpu"


class MelodyModel(MelodyInfo, Model):
    """A whole model that gives a target's waveform, pitch logits (batch, frames, bins), or both.

    Attributes:
        target: The source's name, which is that of its stem.
        grid: The pitches of the bins.
        gives_pitch: False for a model that only separates.
        note_rules: How its curve is cut into notes, unless it has a `note_network`.
        oracle: For an upper bound in experiments: tests hand it the true `target` or `pitch`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.note_network: nn.Module | None = None

    def predict_from_target(self, target: Tensor) -> Prediction:
        """The pitch of a source that is already clean, scaled as its mixture would be."""
        return Prediction(target, self.predict(target).logits)

    def predict_from_pitch(self, mixture: Tensor, hz: Tensor) -> Prediction:
        """For the `pitch` oracle: separate with the help of true labels (batch, frames)."""
        raise NotImplementedError


class Transcriber(TranscriberInfo, Model):
    """A whole model whose logits (batch, frames, parts, 2, 88) say that a key sounds, and starts.

    One that does not detect onsets repeats the first as the second.

    Attributes:
        instruments: The names of the parts. Without any, one part holds all notes.
        rules: How the activations become notes.
        gives_notes: False for a model that only separates.
    """


class InstrumentSeparator(Transcriber):
    """A transcriber that also splits its input into stems (batch, instruments, samples).

    Args:
        instruments: Two names or more, which are those of the stems' files.
    """

    def __init__(self, instruments: Sequence[str]) -> None:
        super().__init__()
        if isinstance(instruments, str) or len(instruments) < 2:
            raise MajlError(f"Give a list of two instruments or more, not {instruments!r}.")
        self.instruments = checked_names(instruments)

    @property
    def stems(self) -> tuple[str, ...]:
        """One for each instrument."""
        return self.instruments
