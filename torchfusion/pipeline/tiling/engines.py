"""Where tiles run: in this process, in a pool of local ones, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from itertools import islice
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, NamedTuple

from ...core.notices import Notices, warn
from .job import Job

TILES_PER_WORKER = 2  # in flight: one at work, and one waiting so that the worker never does
WINDOWS_WORKERS = 61  # the most that a pool can wait for there
CONNECT_SECONDS = 15
PATIENCE_SECONDS = 5  # without a finished tile, before the cluster is asked whether it still has workers

Finished = Generator[Notices, None, None]


class Pool(NamedTuple):
    executor: Executor
    workers: int
    needs_script: bool


@contextmanager
def local_pool(method: object, workers: int) -> Iterator[Pool | None]:
    """Processes that begin at once to import PyTorch, which takes seconds. One worker is this process itself: None."""
    if workers <= 1:
        yield None
        return
    try:
        needs_script = b"__main__" in pickle.dumps(method)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"the method cannot be sent to workers ({error}); define it in a module, or use one worker"
        ) from error
    context: Any = SpawnContext()  # forking a process that has used PyTorch's threads can hang
    context.Process = SpawnProcess if needs_script else _ProcessWithoutScript
    workers = min(workers, WINDOWS_WORKERS) if sys.platform == "win32" else workers
    with ProcessPoolExecutor(workers, context, initializer=_follow_parent) as executor:
        processes = executor._processes  # before Python 3.14, a pool has no other way to end them
        try:
            for _ in range(workers):
                executor.submit(int)  # a process starts only when there is work for it
            yield Pool(executor, workers, needs_script)
        except BaseException:
            for process in list(processes.values()):
                process.kill()  # or leaving the pool would wait for the tiles at work
            raise


def run_locally(job: Job, tiles: Sequence[int], pool: Pool | None) -> Finished:
    """Yields as each tile ends."""
    if pool is None:
        yield from map(job, tiles)
        return
    try:
        yield from _bounded(pool.executor, pickle.dumps(job), tiles, lambda: TILES_PER_WORKER * pool.workers)
    except BrokenExecutor as error:
        guard = ", or because your script lacks `if __name__ == '__main__':`" if pool.needs_script else ""
        raise ChildProcessError(f"a worker died, perhaps for lack of memory{guard}; try fewer workers") from error
    pool.executor.shutdown(wait=False)  # the workers end while the tiles are joined


def run_on_dask(job: Job, tiles: Sequence[int], client: Any, most: int | None) -> Finished:
    """The same on a cluster, with at `most` so many tiles at once. Dask itself redoes the tiles of a lost worker."""
    import cloudpickle
    from distributed import KilledWorker

    deserted = False

    def look_for_workers(state: str = "has lost all its workers") -> None:
        """Says so once each time that there are none."""
        nonlocal deserted
        said, deserted = deserted, not client.nthreads()
        if deserted and not said:
            message = f"the Dask cluster {state}; waiting for one since {time.strftime('%X')} (Ctrl-C keeps the tiles)"
            warn(message)

    look_for_workers("has no workers yet")
    executor = client.get_executor(pure=False)
    try:
        yield from _bounded(
            executor,
            cloudpickle.dumps(job),
            tiles,
            lambda: most or TILES_PER_WORKER * max(1, sum(client.nthreads().values())),
            look_for_workers,
        )
    except KilledWorker as error:
        raise ChildProcessError("one tile killed several Dask workers in turn; give each 2 GB a thread") from error
    except CancelledError as error:
        raise ConnectionError("the Dask scheduler dropped the run; check that it is still up") from error
    finally:
        executor.shutdown(wait=False)


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """A client for an address, closed afterwards. The caller's own client stays open, and None stays None."""
    if scheduler is None or hasattr(scheduler, "get_executor"):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler:
        raise ValueError(f"scheduler must be a Dask client or an address such as tcp://host:8786, not {scheduler!r}")
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('a scheduler needs Dask; install it with pip install "dask[distributed]"') from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}; start one with `dask scheduler`") from error
    with client:
        yield client


def _bounded(
    executor: Executor,
    payload: bytes,
    tiles: Sequence[int],
    limit: Callable[[], int],
    check: Callable[[], None] = lambda: None,
) -> Finished:
    waiting = iter(tiles)
    flying: set[Future[Notices]] = set()
    while True:
        flying |= {
            executor.submit(_fuse_tile, payload, tile) for tile in islice(waiting, max(limit() - len(flying), 0))
        }
        if not flying:
            return
        landed, flying = wait(flying, PATIENCE_SECONDS, FIRST_COMPLETED)
        yield from (future.result() for future in landed)
        check()


def _fuse_tile(payload: bytes, index: int) -> Notices:
    """The job travels as bytes, which keeps multiprocessing from moving its tensors to shared memory."""
    return pickle.loads(payload)(index)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _ProcessWithoutScript(SpawnProcess):
    """A spawned process first runs the caller's script again, unless it finds none. So scripts need no guard."""

    def start(self) -> None:
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script
