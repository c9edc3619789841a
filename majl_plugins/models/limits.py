"""Limits on what a model file may ask for. Its few lines of settings decide what gets built."""

import math
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules import module

from majl_plugins.core.errors import MajlError

_HIGHEST_RATE, _MOST_FRAMES_PER_SECOND = 192_000, 1000
# Resampling from a to b needs a filter of a * b / gcd(a, b) ** 2 taps.
_MOST_TAPS = 1 << 25
# Windows, filter banks and layers that a constructor replaces need room beside the weights.
_SPARE_VALUES, _SPARE_TENSORS, _SLACK = 1 << 26, 1000, 4
_HARMLESS_SIZE = 4096

_Built = TypeVar("_Built")


class ModelLimitError(MajlError):
    """A model that is past one of these limits."""


def check_clocks(model: nn.Module) -> None:
    """Refuse rates and hops with which a short song would take unbounded time or memory."""
    rates = set()
    for part in model.modules():
        rate, hop = getattr(part, "sample_rate", None), getattr(part, "hop", None)
        if not isinstance(rate, int | float):
            continue
        if not _MOST_FRAMES_PER_SECOND <= rate <= _HIGHEST_RATE:
            raise ModelLimitError(f"the model's sample rate of {rate} is not from 1 to 192 kHz.")
        if isinstance(hop, int | float) and hop * _MOST_FRAMES_PER_SECOND < rate:
            raise ModelLimitError(
                f"a hop of {hop} gives more than the limit of "
                f"{_MOST_FRAMES_PER_SECOND:,} frames a second."
            )
        rates.add(int(rate))
    for first, second in combinations(sorted(rates), 2):
        if first * second // math.gcd(first, second) ** 2 > _MOST_TAPS:
            raise ModelLimitError(
                f"the model's sample rates of {first} and {second} Hz have no simple ratio."
            )


def built_to_fit(
    build: Callable[[], _Built], settings: Any, weights: Mapping[str, Tensor]
) -> _Built:
    """Call `build`, and stop it as soon as it makes far more than the `weights` could fill.

    Settings with a large size are first tried on the meta device, which allocates nothing. That
    takes seconds of imports, and not every plugin's constructor can run there.
    """
    if _largest_size(settings) > _HARMLESS_SIZE:
        try:
            with torch.device("meta"):
                _counting(build, weights)
        except ModelLimitError:
            raise
        except Exception:
            pass
    return _counting(build, weights)


def _largest_size(settings: Any) -> int:
    if isinstance(settings, dict):
        settings = [value for key, value in settings.items() if key != "sample_rate"]
    if isinstance(settings, list):
        return max(map(_largest_size, settings), default=0)
    return settings if isinstance(settings, int) else 0


def _counting(build: Callable[[], _Built], weights: Mapping[str, Tensor]) -> _Built:
    stored, thread = sum(tensor.numel() for tensor in weights.values()), threading.get_ident()
    values, tensors = _SPARE_VALUES + _SLACK * stored, _SPARE_TENSORS + _SLACK * len(weights)

    def count(owner: nn.Module, name: str, tensor: Tensor | None) -> None:
        nonlocal values, tensors
        if tensor is not None and threading.get_ident() == thread:
            # A lazy layer's weights have no size yet.
            with suppress(ValueError, RuntimeError):
                values, tensors = values - tensor.numel(), tensors - 1
            if min(values, tensors) < 0:
                raise ModelLimitError(
                    f"the model's settings describe a far larger network than its {stored:,} "
                    "weights."
                )

    with (
        module.register_module_parameter_registration_hook(count),
        module.register_module_buffer_registration_hook(count),
    ):
        return build()
