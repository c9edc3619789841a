"""Doing several things at once, in threads or in one batch, and getting their results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.machine import CHUNKS_AT_ONCE, usable_cores
from majl_plugins.core.model_info import ModelInfo

Item = TypeVar("Item")
Result = TypeVar("Result")
# The work on one chunk. It yields a network's arguments, and is sent the network's outputs.
Work = Generator[list[Any], Sequence[Floats], Result]


def network_workers(model: ModelInfo) -> int:
    """How many batches or songs run at once. On a CPU, PyTorch spreads one over the cores."""
    return min(usable_cores(), CHUNKS_AT_ONCE) if model.runs_beside else 1


def in_one_batch(
    network: Callable[..., Sequence[Floats]], works: list[Work[Result]]
) -> list[Result]:
    """Each work's result. The network hears what they all yield in a round as one batch."""
    answers: dict[Work[Result], Any] = dict.fromkeys(works)
    results = {}
    while True:
        questions = {}
        for work, answer in answers.items():
            try:
                questions[work] = work.send(answer)
            except StopIteration as end:
                results[work] = end.value
        if not questions:
            return [results[work] for work in works]
        outputs = network(*map(np.array, zip(*questions.values(), strict=True)))
        answers = dict(zip(questions, zip(*outputs, strict=True), strict=True))


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int, stop: Event | None = None
) -> Generator[Result, None, None]:
    """As `map`. The items are made, and the results are used, while the workers go on.

    Work that has begun is waited for at the end, after `stop` is set for it to see.
    """
    if workers == 1:
        yield from map(work, items)
        return
    begun, pool = deque[Future[Result]](), ThreadPoolExecutor(workers)
    try:
        for item in items:
            begun.append(pool.submit(work, item))
            if len(begun) > workers:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        if stop:
            stop.set()
        pool.shutdown(cancel_futures=True)
