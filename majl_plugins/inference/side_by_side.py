"""Doing several things at once, in threads, and getting their results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from majl_plugins.core.machine import CHUNKS_AT_ONCE, usable_cores
from majl_plugins.core.model_info import ModelInfo

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def network_workers(model: ModelInfo) -> int:
    """How many chunks or songs run at once. PyTorch spreads one over the cores itself."""
    return min(usable_cores(), CHUNKS_AT_ONCE) if model.graph else 1


def in_order(
    work: Callable[[_Item], _Result],
    items: Iterable[_Item],
    workers: int,
    stop: Event | None = None,
) -> Generator[_Result, None, None]:
    """As `map`. The items are made, and the results are used, while the workers go on.

    Work that has begun is waited for at the end, after `stop` is set for it to see.
    """
    if workers == 1:
        yield from map(work, items)
        return
    begun: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        try:
            for item in items:
                begun.append(pool.submit(work, item))
                if len(begun) > workers:
                    yield begun.popleft().result()
            while begun:
                yield begun.popleft().result()
        finally:
            for future in begun:
                future.cancel()
            if stop:
                stop.set()
