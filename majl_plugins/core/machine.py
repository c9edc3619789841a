"""The processor and the memory allocator of this process."""

import ctypes
import os
import sys
from contextlib import suppress

# Each chunk that ONNX Runtime works on takes memory. Further cores share these two.
CHUNKS_AT_ONCE = 2
# Holds the number of a process among those that `--jobs` has started.
WORKER_VARIABLE = "MAJL_WORKER"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def usable_cores() -> int:
    """Those that the process may run on, or fewer if `OMP_NUM_THREADS` says so."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(asked) or cores, cores) if asked.isdecimal() else cores


def cpu_has_bf16() -> bool:
    """Whether PyTorch finds bfloat16 arithmetic there. Emulating it is slower than float32."""
    import torch

    return getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def reuse_freed_memory(across_threads: bool = False) -> None:
    """Stop glibc from returning each large tensor to the system, and faulting the next one in.

    `across_threads` gives them all one heap, which suits a few threads.
    """
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)
            if across_threads:
                libc.mallopt(_M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    """Have glibc give back the gaps in its heap, which a long song would let grow."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)
