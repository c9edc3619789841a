"""Choosing a device, and living with its number formats and its memory."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from threading import RLock
from typing import Any

import numpy as np
import torch

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.machine import cpu_has_bf16

# Before it, MPS refuses a convolution with over 65536 outputs, as resampling a chunk has.
_OLDEST_MACOS = (15, 1)
# Only CUDA's allocator raises a class of its own. These are the others', cuDNN's and cuBLAS's.
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED")
# The first guess at a GPU's batch has a chunk for each 2 GB of its memory.
_BYTES_A_CHUNK, _LARGEST_BATCH = 2 << 30, 16
# The batch that is left to try on each device that has run out of memory.
_smaller_batches: dict[torch.device, int] = {}
# Threads take turns, so that a GPU holds one batch and no network need be thread-safe.
_turns: dict[torch.device, RLock] = {}


def choose_device(name: str | None = None) -> torch.device:
    """The named device, or the first there is of a CUDA GPU, Apple's MPS and the CPU."""
    if name in (None, "auto"):
        return torch.device("cuda" if torch.cuda.is_available() else "mps" if _has_mps() else "cpu")
    kinds = RuntimeError, AssertionError, ImportError
    with explained(f"The device '{name}' cannot be used", *kinds):
        torch.zeros(1, device=name).cpu()
    return torch.device(str(name))


def _has_mps() -> bool:
    """It cannot be shared between the processes of `torchrun`."""
    mps, is_alone = torch.backends.mps, "LOCAL_RANK" not in os.environ
    return is_alone and mps.is_available() and mps.is_macos_or_newer(*_OLDEST_MACOS)


def has_fast_bf16(device: torch.device) -> bool:
    """Whether the hardware has bfloat16 arithmetic; emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bf16()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which float32 stays float32, on any device."""
    return torch.autocast(device.type, enabled=False) if _autocast_dtype(device) else nullcontext()


def without_fp16(device: torch.device) -> AbstractContextManager[Any]:
    """A context for values past float16's range of 65504. bfloat16 can hold them, and stays on."""
    return without_autocast(device) if computes_in_fp16(device) else nullcontext()


def computes_in_fp16(device: torch.device) -> bool:
    """Whether autocast to float16 is on."""
    return _autocast_dtype(device) == torch.float16


def _autocast_dtype(device: torch.device) -> torch.dtype | None:
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


@contextmanager
def on_cores(count: int, usual: int) -> Iterator[None]:
    """For this thread. PyTorch also keeps the number for new threads, so `usual` is put back."""
    # A thread's first operation would overwrite its own number with that one.
    torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


def batch_size(device: torch.device) -> int:
    """How many chunks the device takes at once. A CPU gains nothing from a batch."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = torch.mps.recommended_max_memory() if device.type == "mps" else 0
    return _smaller_batches.get(device, min(max(memory // _BYTES_A_CHUNK, 1), _LARGEST_BATCH))


def in_batches(
    device: torch.device, compute: Callable[..., Sequence[torch.Tensor]], *arrays: np.ndarray
) -> list[np.ndarray]:
    """`compute` on the arrays' rows, as many at once as fit. A lack of memory halves the batch."""
    done, parts = 0, []
    with nullcontext() if device.type == "cpu" else _turns.setdefault(device, RLock()):
        while done < len(arrays[0]):
            rows = [array[done : done + batch_size(device)] for array in arrays]
            try:
                parts.append([output.float().cpu().numpy() for output in compute(*rows)])
                done += len(rows[0])
            # cuFFT and cuDNN have other words for too large a batch. A real fault recurs alone.
            except (RuntimeError, MemoryError):
                if len(rows[0]) == 1:
                    raise
                _smaller_batches[device] = len(rows[0]) // 2
    return [np.concatenate(outputs) for outputs in zip(*parts, strict=True)]


@contextmanager
def explaining_memory(advice: Callable[[], str]) -> Iterator[None]:
    """Turn running out of memory into an error that gives the advice."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        has_class = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not has_class and not any(words in str(error) for words in _OUT_OF_MEMORY):
            raise
        raise MajlError(f"Out of memory. {advice()}") from error


def general_memory_advice() -> str:
    """For where no setting is to blame."""
    return "Close other programs that use the device, or choose another with --device, such as cpu."
