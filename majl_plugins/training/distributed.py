"""Sharing work between the processes that `torchrun` starts. With one process, it all just runs."""

import atexit
import gc
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from torch import distributed
from tqdm import tqdm

from majl_plugins.core.errors import MajlError
from majl_plugins.core.machine import usable_cores

# Each holds a whole song.
_MOST_THREADS = 8
Item = TypeVar("Item")
Result = TypeVar("Result")


def join(run_options: dict[str, Any]) -> None:
    """Join the other processes until Python exits, unless this one has already.

    One group serves all runs of a program: a second would find the first one's stale addresses.
    """
    from speechbrain.utils.distributed import ddp_init_group, get_local_rank

    if distributed.is_initialized() or get_local_rank() is None:
        return
    # Optimisers import this late, and its default arguments would then hold the group for good.
    import torch.distributed.nn  # noqa: F401

    ddp_init_group(run_options)
    atexit.register(_leave)


def _leave() -> None:
    """Gloo's threads end with the group's last reference. One that outlives Python aborts it."""
    # A finished Brain is in a reference cycle, and its wrapped modules hold the group.
    gc.collect()
    if distributed.is_initialized():
        distributed.destroy_process_group()


def rank() -> int:
    """This process's number, from 0."""
    return distributed.get_rank() if distributed.is_initialized() else 0


def world_size() -> int:
    """How many processes there are."""
    return distributed.get_world_size() if distributed.is_initialized() else 1


def gather(value: Item) -> list[Item]:
    """Every process's value, in rank order, on every process."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    distributed.all_gather_object(values, value)
    return values


def deal(
    work: Callable[[Sequence[Item]], Iterable[Result]],
    items: Sequence[Item],
    title: str | None = None,
) -> list[Result]:
    """Deal `items` out, and give every process all results in order, or the first error."""
    own = items[rank() :: world_size()]
    quiet = title is None or rank() > 0 or not own
    outcome: list[Result] | MajlError
    try:
        outcome = list(tqdm(work(own), title, len(own), disable=quiet or None, leave=False))
    except MajlError as error:
        outcome = error
    results: list[Any] = [None] * len(items)
    for index, part in enumerate(gather(outcome)):
        if isinstance(part, MajlError):
            raise part
        results[index :: world_size()] = part
    return results


def share(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    title: str | None = None,
    *,
    threaded: bool = False,
) -> list[Result]:
    """`deal`, for work on one item. If it runs no model, it may be `threaded` to use all cores."""
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
        return deal(lambda own: pool.map(work, own) if threaded else map(work, own), items, title)


def on_main(work: Callable[[], Result]) -> Result:
    """Run on the first process while the others wait, and give all its result or error."""
    return share(lambda _: work(), [None])[0]
