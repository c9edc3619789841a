"""What is traced in place of the operations that ONNX lacks, complex arithmetic among them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from majl_plugins.export.fourier import inverse_real_fft, real_fft
from majl_plugins.nn.spectra import overlap_add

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

    def is_complex(self) -> bool:
        """Libraries ask this before they invert a spectrum."""
        return True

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
    return ComplexPair(real, imag) if torch.is_tensor(real) else tuple(map(ComplexPair, real, imag))


class StandIns(TorchFunctionMode):
    """Within it, a network computes the same from operations that ONNX has."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if function not in _STAND_INS:
            return function(*args, **(kwargs or {}))
        # A stand-in names its other arguments as PyTorch does.
        options = dict(kwargs or {})
        first = [options.pop("input")] if "input" in options else []
        return _STAND_INS[function](*first, *args, **options)


def _scaled(values: Any, size: int, norm: str | None, sign: int) -> Any:
    """`sign` is -1 for the forward transform, and 1 for its inverse."""
    power = {None: 0, "backward": 0, "ortho": 0.5, "forward": 1}[norm]
    return values * size ** (sign * power) if power else values


def _rfft(frames: Tensor, n: int | None = None, dim: int = -1, norm: str | None = None) -> Any:
    frames = frames.transpose(dim, -1)
    size = int(n or frames.shape[-1])
    if missing := size - int(frames.shape[-1]):
        frames = functional.pad(frames, (0, missing))
    return _scaled(ComplexPair(*real_fft(frames, size)), size, norm, -1).transpose(dim, -1)


def _irfft(spectrum: Any, n: int | None = None, dim: int = -1, norm: str | None = None) -> Tensor:
    spectrum = spectrum.transpose(dim, -1)
    size = int(n or 2 * (int(spectrum.shape[-1]) - 1))
    if missing := size // 2 + 1 - int(spectrum.shape[-1]):
        spectrum = _part_by_part(functional.pad, spectrum, (0, missing))
    frames = inverse_real_fft(spectrum.real, spectrum.imag, size)
    return _scaled(frames, size, norm, 1).transpose(dim, -1)


def _unfold(signal: Tensor, dimension: int, size: int, step: int) -> Tensor:
    """ONNX can only unfold a fixed length. Shifted slices do it for any."""
    if dimension % signal.ndim != signal.ndim - 1:
        frames = _unfold(signal.movedim(dimension, -1), -1, size, step)
        return frames.movedim(-2, dimension % signal.ndim)
    count, pieces = (signal.shape[-1] - size) // step + 1, -(-size // step)
    padded = functional.pad(signal, (0, (count + pieces - 1) * step - signal.shape[-1]))
    rows = padded.reshape(*signal.shape[:-1], -1, step)
    shifted = [rows[..., i : i + count, : min(step, size - i * step)] for i in range(pieces)]
    return torch.cat(shifted, -1)


def _stft(
    signal: Tensor,
    n_fft: int,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Tensor | None = None,
    center: bool = True,
    pad_mode: str = "reflect",
    normalized: bool = False,
    onesided: bool | None = None,
    return_complex: bool | None = None,
    align_to_window: bool | None = None,
) -> Any:
    if onesided is False or align_to_window:
        raise NotImplementedError("a two-sided or window-aligned torch.stft")
    if center:
        signal = functional.pad(signal.unsqueeze(-2), (n_fft // 2,) * 2, pad_mode).squeeze(-2)
    frames = _unfold(signal, -1, n_fft, hop_length or n_fft // 4)
    window = _centred(window, win_length, n_fft) * (n_fft**-0.5 if normalized else 1)
    spectrum = _rfft(frames * window).transpose(-1, -2)
    return spectrum if return_complex else torch.view_as_real(spectrum)


def _istft(
    spectrum: Any,
    n_fft: int,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Tensor | None = None,
    center: bool = True,
    normalized: bool = False,
    onesided: bool | None = None,
    length: int | None = None,
    return_complex: bool = False,
) -> Tensor:
    if onesided is False or return_complex:
        raise NotImplementedError("a two-sided torch.istft")
    window, hop = _centred(window, win_length, n_fft), hop_length or n_fft // 4
    frames = _irfft(spectrum.transpose(-1, -2), n_fft) * window * (n_fft**0.5 if normalized else 1)
    weight = overlap_add(window.square().expand(frames.shape[-2], n_fft), n_fft, hop)
    start, total = n_fft // 2 if center else 0, n_fft + hop * (frames.shape[-2] - 1)
    signal = (overlap_add(frames, n_fft, hop) / weight.clamp_min(1e-11))[..., start:total]
    wanted = total - 2 * start if length is None else length
    return functional.pad(signal, (0, wanted - signal.shape[-1]))


def _centred(window: Tensor | None, length: int | None, size: int) -> Tensor:
    length = length or size
    window = torch.ones(length) if window is None else window
    return functional.pad(window, ((size - length) // 2, (size - length + 1) // 2))


def _stack(tensors: Sequence[Any], dim: int = 0) -> Any:
    """Joining along the last axis copies one number at a time; transposing does not."""
    if dim != -1:
        return torch.stack(list(tensors), dim)
    return torch.stack(list(tensors)).permute(*range(1, tensors[0].ndim + 1), 0)


def _unbind(tensor: Any, dim: int = 0) -> Any:
    """Splitting along the last axis copies one number at a time; transposing does not."""
    if dim != -1:
        return torch.unbind(tensor, dim)
    return torch.unbind(tensor.permute(tensor.ndim - 1, *range(tensor.ndim - 1)))


def _unflatten(tensor: Any, dim: int, sizes: Sequence[int]) -> Any:
    """The exporter's own forgets how many axes the result has."""
    axis, shape = dim % tensor.ndim, tensor.shape
    return tensor.reshape(*shape[:axis], *sizes, *shape[axis + 1 :])


def _movedim(tensor: Any, source: int | Sequence[int], destination: int | Sequence[int]) -> Any:
    """The exporter's own misplaces several axes. Here, each axis has its number as its length."""
    return tensor.permute(np.moveaxis(np.empty(range(tensor.ndim)), source, destination).shape)


def _conv_transpose2d(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *rest: Any, **options: Any
) -> Tensor:
    """One whose outputs do not overlap is a plain product, with the channels last."""
    inputs, outputs, height, width = map(int, weight.shape)
    if x.ndim != 4 or rest != ((height, width), (0, 0), (0, 0), 1, (1, 1)):
        return functional.conv_transpose2d(x, weight, bias, *rest, **options)
    batch, _, rows, columns = x.shape
    matrix = weight.permute(2, 3, 1, 0).reshape(-1, inputs, 1, 1)
    y = functional.conv2d(x, matrix, None if bias is None else bias.repeat(height * width))
    y = y.permute(0, 2, 3, 1).reshape(-1, columns, height, width * outputs).transpose(1, 2)
    return y.reshape(batch, rows * height, columns * width, outputs).permute(0, 3, 1, 2)


def _mean(tensor: Any, *args: Any, **kwargs: Any) -> Any:
    """ONNX Runtime is slow to average a few long rows, such as two channels."""
    if len(args) == 1 and args[0] == 1 and tensor.ndim == 3 and int(tensor.shape[1]) == 2:
        mean = (tensor[:, :1] + tensor[:, 1:]) * 0.5
        return mean if kwargs.get("keepdim") else mean.squeeze(1)
    return torch.mean(tensor, *args, **kwargs)


def _expand(tensor: Any, *sizes: Any, **options: Any) -> Any:
    """A weight for a batch of one stays a plain constant, which can be quantised."""
    if [size if isinstance(size, int) else None for size in sizes] == [1] + [-1] * tensor.ndim:
        return tensor.unsqueeze(0)
    return tensor.expand(*sizes, **options)


def _max_pool1d(signal: Tensor, *args: Any, **kwargs: Any) -> Any:
    """ONNX wants a batch axis."""
    if signal.ndim == 2:
        return functional.max_pool1d(signal.unsqueeze(0), *args, **kwargs).squeeze(0)
    return functional.max_pool1d(signal, *args, **kwargs)


_STAND_INS: dict[Any, Callable[..., Any]] = {
    torch.complex: ComplexPair,
    torch.polar: lambda abs, angle: ComplexPair(abs * angle.cos(), abs * angle.sin()),
    torch.view_as_complex: lambda pairs: ComplexPair(*_unbind(pairs, -1)),
    torch.fft.rfft: _rfft,
    torch.fft.irfft: _irfft,
    torch.stft: _stft,
    torch.istft: _istft,
    torch.stack: _stack,
    functional.conv_transpose2d: _conv_transpose2d,
    Tensor.unfold: _unfold,
    Tensor.mean: _mean,
    functional.max_pool1d: _max_pool1d,
    Tensor.expand: _expand,
    Tensor.unbind: _unbind,
    Tensor.unflatten: _unflatten,
    Tensor.movedim: _movedim,
    Tensor.mT.__get__: lambda tensor: tensor.transpose(-1, -2),  # type: ignore[attr-defined]
}
