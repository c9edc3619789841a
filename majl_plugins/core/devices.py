"""Choosing a device, and the number format that is quick on it."""

import ctypes
import sys
from contextlib import suppress

import torch

from majl_plugins.core.errors import MajlError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_device(name: str | None = None) -> torch.device:
    """The named device, or a CUDA GPU where there is one and else the CPU."""
    if name in (None, "auto"):
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise MajlError(f"The device '{name}' cannot be used: {reason}") from error
    return torch.device(str(name))


def has_fast_bf16(device: torch.device) -> bool:
    """Whether the hardware has bfloat16 arithmetic; emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def reuse_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the system, and faulting the next one in."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)
