"""Limits on what a model file may ask for. Its few lines of settings decide what gets built."""

import math
import re
import weakref
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations, zip_longest
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from majl_plugins.core.errors import MajlError

MAX_DEPTH = 32
HIGHEST_RATE = 192_000
MOST_FRAMES_PER_SECOND = 1000
LARGEST_WINDOW = 1 << 16
_LARGEST_NUMBER, _MOST_LAYERS = 1 << 20, 4096
_MOST_OVERLAP = 128
# Resampling from a to b needs a filter of a * b / gcd(a, b) ** 2 taps.
_MOST_TAPS = 1 << 25
# Windows, filter banks and initialisation need room beside the weights.
_SPARE_BYTES, _BYTES_PER_WEIGHT = 256 << 20, 16
_SPARE_CALLS, _CALLS_PER_TENSOR = 20_000, 150
_ARITHMETIC = re.compile(r"_*r?(add|sub|mul|div|truediv|floordiv|pow|mod|[lg][te]|eq|ne|where)_*")
_GROWING = re.compile(
    r"outer|meshgrid|kron|cdist|matmul|mm$|einsum|repeat|tile|pad|new_|one_hot|diag|__getitem__"
)


class ModelLimitError(MajlError):
    """A model that is past one of these limits."""


def check_settings(settings: Any, name: str = "", depth: int = 0) -> None:
    """Refuse numbers that no network has, before one is built from them."""
    if depth > MAX_DEPTH:
        raise ModelLimitError(
            f"the model's settings are nested deeper than the limit of {MAX_DEPTH} levels."
        )
    if isinstance(settings, Mapping):
        for key, value in settings.items():
            check_settings(value, str(key), depth + 1)
        _check_clock(*(settings.get(key) for key in ("sample_rate", "hop", "fft_size")))
    elif isinstance(settings, list | tuple):
        for value in settings:
            check_settings(value, name, depth + 1)
    elif isinstance(settings, int | float) and "seed" not in name:
        limit = LARGEST_WINDOW if "fft" in name else _LARGEST_NUMBER
        limit = _MOST_LAYERS if re.search("depth|levels|blocks|layers|stages", name) else limit
        if not abs(settings) <= limit:
            raise ModelLimitError(
                f"the model's setting {name[:40]} is beyond the limit of {limit:,}."
            )


def check_clocks(model: nn.Module) -> None:
    """Refuse rates and hops with which a short song would take unbounded time or memory."""
    rates = set()
    for part in model.modules():
        rate = getattr(part, "sample_rate", None)
        _check_clock(rate, getattr(part, "hop", None), None)
        if isinstance(rate, int):
            rates.add(rate)
    for first, second in combinations(sorted(rates), 2):
        if first * second // math.gcd(first, second) ** 2 > _MOST_TAPS:
            raise ModelLimitError(
                f"the model's sample rates of {first} and {second} Hz have no simple ratio."
            )


def _check_clock(rate: Any, hop: Any, window: Any) -> None:
    if isinstance(rate, int | float) and not MOST_FRAMES_PER_SECOND <= rate <= HIGHEST_RATE:
        raise ModelLimitError(f"the model's sample rate of {rate} is not from 1 to 192 kHz.")
    if not isinstance(hop, int | float):
        return
    # Settings that name no rate are judged at the lowest usual one.
    if hop * MOST_FRAMES_PER_SECOND < (rate if isinstance(rate, int) else 8000):
        raise ModelLimitError(
            f"a hop of {hop} gives more than the limit of "
            f"{MOST_FRAMES_PER_SECOND:,} frames a second."
        )
    if isinstance(window, int) and window > _MOST_OVERLAP * hop:
        raise ModelLimitError(
            f"the model's window is longer than the limit of {_MOST_OVERLAP} hops."
        )


class BuildBudget(TorchFunctionMode):
    """While active, stops this thread from building much more than `weights` could fill.

    Building on the meta device would be simpler, but not every plugin's constructor can run there.
    """

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._weights = sum(tensor.numel() for tensor in weights.values())
        self._bytes = _SPARE_BYTES + _BYTES_PER_WEIGHT * self._weights
        self._calls = _SPARE_CALLS + _CALLS_PER_TENSOR * len(weights)
        self._held: set[int] = set()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        self._calls -= 1
        if self._calls < 0 or _would_exceed(self._bytes, func, args, kwargs):
            raise self._refusal()
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.layout == torch.strided:
            self._charge(result.untyped_storage())
        return result

    def _charge(self, storage: torch.UntypedStorage) -> None:
        """Memory counts while it is held, since some constructors run the network as they go."""
        if id(storage) not in self._held:
            self._held.add(id(storage))
            weakref.finalize(storage, self._refund, id(storage), len(storage))
            self._bytes -= len(storage)
        if self._bytes < 0:
            raise self._refusal()

    def _refund(self, key: int, size: int) -> None:
        self._held.remove(key)
        self._bytes += size

    def _refusal(self) -> ModelLimitError:
        return ModelLimitError(
            f"the model's settings describe a far larger network than its {self._weights:,} "
            "weights."
        )


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value


def _would_exceed(room: int, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a call makes too large a tensor from nothing, or from much smaller ones."""
    leaves, name = list(_leaves([args, kwargs])), getattr(func, "__name__", "")
    tensors = [x for x in leaves if isinstance(x, Tensor)]
    if _ARITHMETIC.fullmatch(name):
        axes = zip_longest(*(x.shape[::-1] for x in tensors), fillvalue=1)
        return 4 * math.prod(map(max, axes)) > room
    sizes = [x.numel() for x in tensors] + [abs(x) for x in leaves if isinstance(x, int) and x]
    # A dry run on tensors takes seconds of imports, so it is the last resort.
    if 8 * math.prod(sizes[:16]) <= room or (tensors and not _GROWING.search(name)):
        return False

    def hollow(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(hollow, value))
        return torch.empty_like(value, device="meta") if isinstance(value, Tensor) else value

    options = {key: hollow(value) for key, value in kwargs.items()}
    try:
        result = func(*hollow(args), **(options if tensors else options | {"device": "meta"}))
    except Exception:
        # Some calls need real values. They are charged once they have run.
        return False
    return isinstance(result, Tensor) and result.numel() * result.element_size() > room
