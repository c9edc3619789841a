"""Work in other processes or on a Dask cluster, whose workers may die."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.machine import WORKER_VARIABLE, usable_cores

logger = logging.getLogger(__name__)

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Enough to keep a large cluster busy, and few enough for its scheduler.
_MOST_SUBMITTED = 2000
_WATCH_SECONDS = 0.1
_CONNECT_SECONDS, _COUNT_SECONDS = 30, 10


class KilledWorker(Exception):
    """The worker ended while it had this task. Dask's error for that has the same name."""


def as_finished(
    executor: Executor,
    work: Callable[[_Item], _Result],
    items: Iterable[_Item],
    check: Callable[[], None],
) -> Generator[tuple[_Item, _Result | None], None, None]:
    """Each item with its result, or None if it kills workers. `check` may raise to end the wait.

    A dead worker's items are done again at the end, each alone, which shows the one that killed it.
    """
    suspects, pending = [], dict[Future[_Result], _Item]()

    def attempts(waiting: Iterator[_Item]) -> Iterator[tuple[_Item, _Result | None]]:
        while True:
            check()
            for item in islice(waiting, _MOST_SUBMITTED - len(pending)):
                pending[executor.submit(work, item)] = item
            if not pending:
                return
            # `wait` overlooks a future that someone else has cancelled.
            wait(pending, _WATCH_SECONDS, FIRST_COMPLETED)
            for future in [future for future in pending if future.done()]:
                require(not future.cancelled(), "The tasks were dropped. Run again to go on.")
                # By name, so that Dask is imported only by those who use it.
                has_died = type(future.exception()).__name__ == KilledWorker.__name__
                yield pending.pop(future), None if has_died else future.result()

    try:
        for item, result in attempts(iter(items)):
            if result is None:
                suspects.append(item)
            else:
                yield item, result
        for item in suspects:
            yield from attempts(iter([item]))
    except BrokenExecutor as error:
        raise MajlError("A worker died, and no other starts. Run again to go on.") from error
    finally:
        for future in pending:
            future.cancel()


class Processes(ThreadPoolExecutor):
    """Processes that share this machine's cores. One that dies is replaced, and harms no other."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._threads_each = max(usable_cores() // count, 1)
        self._idle = SimpleQueue[tuple[int, ProcessPoolExecutor]]()
        for number in range(count):
            self._idle.put((number, self._start(number)))

    def submit(self, work: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        """Run `work` in the next idle process."""

        def hand_over() -> _Result:
            number, pool = self._idle.get()
            try:
                return pool.submit(work, *args, **kwargs).result()
            except BrokenExecutor as error:
                pool = self._start(number)
                raise KilledWorker from error
            finally:
                self._idle.put((number, pool))

        return super().submit(hand_over)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes once their tasks have ended."""
        super().shutdown(cancel_futures=cancel_futures)
        while not self._idle.empty():
            self._idle.get()[1].shutdown(wait)

    def _start(self, number: int) -> ProcessPoolExecutor:
        # A forked process could use neither CUDA nor its parent's threads.
        context = multiprocessing.get_context("spawn")
        # The first block starts Python's resource tracker, and the second the worker.
        with _deaf_to_the_terminal():
            pool = ProcessPoolExecutor(1, context, _become_worker, (number, self._threads_each))
        with _deaf_to_the_terminal():
            pool.submit(int)
        return pool


@contextmanager
def _deaf_to_the_terminal() -> Iterator[None]:
    """Processes that start here leave Ctrl-C and a closed terminal to their parent."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            held = signal.SIGINT, signal.SIGHUP, signal.SIGQUIT
            before = signal.pthread_sigmask(signal.SIG_BLOCK, held)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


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
def cluster(address: str) -> Iterator[Executor]:
    """The workers of the Dask scheduler at that address."""
    try:
        from distributed import Client
    except ImportError as error:
        raise MajlError(
            "--scheduler needs Dask: run pip install '.[cluster]' in MAJL's folder."
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MajlError(f"{address}: no Dask scheduler answers there ({error}).") from error
    ended = threading.Event()

    def count_workers() -> None:
        had_some = True
        while not ended.is_set():
            if not (workers := client.nthreads()) and had_some:
                logger.warning("%s has no workers. Waiting for one; Ctrl-C stops.", address)
            had_some = bool(workers)
            ended.wait(_COUNT_SECONDS)

    with client, ThreadPoolExecutor(1) as watcher:
        watcher.submit(count_workers)
        try:
            yield client.get_executor(pure=False)
        finally:
            ended.set()
