"""Work in other processes or on a Dask cluster, whose workers may die."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import islice
from queue import LifoQueue
from typing import Any, TypeVar

from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.core.machine import WORKER_VARIABLE, usable_cores

logger = logging.getLogger(__name__)

_Item = TypeVar("_Item")
# Enough to keep a large cluster busy, and few enough for its scheduler.
_MOST_SUBMITTED = 2000
_WATCH_SECONDS, _CONNECT_SECONDS, _COUNT_SECONDS = 0.1, 30, 10


class KilledWorker(Exception):
    """The worker ended while it had this task. Dask's error for that has the same name."""


def as_finished(
    executor: futures.Executor,
    work: Callable[[_Item], Any],
    items: Iterable[_Item],
    check: Callable[[], None],
) -> Generator[tuple[_Item, Any], None, None]:
    """Each item with its result, or None if its worker died. `check` may raise to end the wait."""
    waiting, pending = iter(items), dict[futures.Future[Any], _Item]()
    try:
        while True:
            check()
            for item in islice(waiting, _MOST_SUBMITTED - len(pending)):
                pending[executor.submit(work, item)] = item
            if not pending:
                return
            # `wait` overlooks a future that someone else has cancelled.
            futures.wait(pending, _WATCH_SECONDS, futures.FIRST_COMPLETED)
            for future in [future for future in pending if future.done()]:
                require(not future.cancelled(), "The tasks were dropped. Run again to go on.")
                # By name, so that Dask is imported only by those who use it.
                has_died = type(future.exception()).__name__ == KilledWorker.__name__
                yield pending.pop(future), None if has_died else future.result()
    except futures.BrokenExecutor as error:
        raise MajlError("A worker died, and no other starts. Run again to go on.") from error
    finally:
        for future in pending:
            future.cancel()


class Processes(futures.ThreadPoolExecutor):
    """Processes that share this machine's cores. One that dies is replaced, and harms no other."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._threads_each = max(usable_cores() // count, 1)
        self._pools, self._idle = dict[int, futures.Executor](), LifoQueue[int]()
        for number in reversed(range(count)):
            self._idle.put(number)

    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        """Run `work` in an idle process, which starts when it is first needed."""

        def hand_over() -> Any:
            number = self._idle.get()
            try:
                if number not in self._pools:
                    self._pools[number] = _new_pool(number, self._threads_each)
                return self._pools[number].submit(work, *args, **kwargs).result()
            except futures.BrokenExecutor as error:
                del self._pools[number]
                raise KilledWorker from error
            finally:
                self._idle.put(number)

        return super().submit(hand_over)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes once their tasks have ended."""
        super().shutdown(cancel_futures=cancel_futures)
        for pool in self._pools.values():
            pool.shutdown(wait)


def _new_pool(number: int, threads: int) -> futures.Executor:
    """Making it starts Python's resource tracker, and its first task starts the worker."""
    _leave_signals_to_the_main_thread()
    # A forked process could use neither CUDA nor its parent's threads.
    context = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(1, context, _become_worker, (number, threads))
    _leave_signals_to_the_main_thread()
    return pool


def _leave_signals_to_the_main_thread() -> None:
    """The next process that this thread starts is deaf to Ctrl-C and to a closed terminal."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT))


def _become_worker(number: int, threads: int) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    os.environ.update({WORKER_VARIABLE: str(number), "OMP_NUM_THREADS": str(threads)})
    # Windows has no way to block it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def cluster(address: str) -> Iterator[futures.Executor]:
    """The workers of the Dask scheduler at that address."""
    advice = "run pip install '.[cluster]' in MAJL's folder"
    require(find_spec("distributed"), f"--scheduler needs Dask: {advice}.")
    from distributed import Client

    with explained(f"{address}: no Dask scheduler answers there", OSError, ValueError):
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    ended = threading.Event()

    def count_workers() -> None:
        had_some = True
        while not ended.is_set():
            if not (workers := client.nthreads()) and had_some:
                logger.warning("%s has no workers. Waiting for one; Ctrl-C stops.", address)
            had_some = bool(workers)
            ended.wait(_COUNT_SECONDS)

    with client, futures.ThreadPoolExecutor(1) as watcher:
        watcher.submit(count_workers)
        try:
            yield client.get_executor(pure=False)
        finally:
            ended.set()
