"""Complex tensors as pairs of real ones, because ONNX has no complex arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

# These treat the real and the imaginary part alike.
_PART_BY_PART = {
    *("__getitem__", "cat", "chunk", "clone", "concat", "contiguous", "detach", "expand"),
    *("flatten", "mean", "movedim", "narrow", "neg", "pad", "permute", "reshape", "split"),
    *("squeeze", "stack", "sum", "transpose", "unbind", "unflatten", "unsqueeze", "view"),
    "zeros_like",
}
_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv"}


class ComplexPair:
    """Stands in for a complex tensor while a network is traced."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        name = function.__name__
        if name in _PART_BY_PART:
            return _part_by_part(function, *args, **(kwargs or {}))
        if name in _ARITHMETIC and not kwargs:
            side = "" if isinstance(args[0], cls) else "r"
            pair, other = args[::-1] if side else args
            return getattr(pair, f"__{side}{_ARITHMETIC[name]}__")(other)
        if name == "view_as_real":
            return torch.stack([args[0].real, args[0].imag], -1)
        method = getattr(args[0], name)
        return method(*args[1:]) if callable(method) else method

    def __getattr__(self, name: str) -> Any:
        if name in _PART_BY_PART:
            return partial(_part_by_part, getattr(Tensor, name), self)
        if name in ("shape", "size", "ndim", "dim", "device"):
            return getattr(self.real, name)
        raise AttributeError(f"`{name}` of a complex tensor has no counterpart in ONNX")

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: Any) -> "ComplexPair":
        return ComplexPair(self.real[index], self.imag[index])

    def __add__(self, other: Any) -> "ComplexPair":
        if isinstance(other, ComplexPair | complex):
            return ComplexPair(self.real + other.real, self.imag + other.imag)
        return ComplexPair(self.real + other, self.imag)

    def __mul__(self, other: Any) -> "ComplexPair":
        if isinstance(other, ComplexPair | complex):
            real = self.real * other.real - self.imag * other.imag
            return ComplexPair(real, self.real * other.imag + self.imag * other.real)
        return ComplexPair(self.real * other, self.imag * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "ComplexPair":
        return ComplexPair(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "ComplexPair":
        return self + -other

    def __rsub__(self, other: Any) -> "ComplexPair":
        return -self + other

    def __truediv__(self, other: Any) -> "ComplexPair":
        if isinstance(other, ComplexPair):
            return self * other.conj() / other.abs().square()
        return self * (1 / other)

    def conj(self) -> "ComplexPair":
        """The conjugate."""
        return ComplexPair(self.real, -self.imag)

    def abs(self) -> Tensor:
        """The magnitude."""
        return (self.real.square() + self.imag.square()).sqrt()

    def angle(self) -> Tensor:
        """The phase. ONNX divides the two parts, so the real one must not be 0."""
        return torch.atan2(self.imag, torch.where(self.real == 0, 1e-30, self.real))


def _part_by_part(function: Callable[..., Any], first: Any, *args: Any, **kwargs: Any) -> Any:
    def of(part: str) -> Any:
        if isinstance(first, ComplexPair):
            return function(getattr(first, part), *args, **kwargs)
        return function([getattr(item, part) for item in first], *args, **kwargs)

    real, imag = of("real"), of("imag")
    if isinstance(real, Tensor):
        return ComplexPair(real, imag)
    return tuple(map(ComplexPair, real, imag))
