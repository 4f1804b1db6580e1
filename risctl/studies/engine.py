"""Runs independent tasks on all cores or on a Dask cluster, and goes on after an interruption."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeAlias

from risctl.errors import InputError
from risctl.progress import Journal, Progress

Call: TypeAlias = Callable[[], Any]
_inherited: list[Call] = []
"""In a forked worker, the calls that it may be asked for."""


def can_fork() -> bool:
    """A forked worker starts in 5 ms, where a fresh one imports for a second. Only a lone thread on Linux may fork."""
    return sys.platform == "linux" and threading.active_count() == 1 and not multiprocessing.current_process().daemon


def _start_worker(calls: Sequence[Call]) -> None:
    """It ends at once and in silence on Ctrl-C, and with its parent."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _inherited[:] = calls
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _call_inherited(number: int) -> tuple[int, Any]:
    return _numbered(number, _inherited[number])


def _numbered(number: int, call: Call) -> tuple[int, Any]:
    return number, call()


@contextmanager
def _backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client
        from joblib import parallel_config
    except ImportError:
        raise InputError("--scheduler needs Dask", 'install the extra: pip install "dask[distributed]"') from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach the Dask scheduler {scheduler}: {error}", "give an address like tcp://HOST:8786"
        ) from None
    with client, parallel_config(backend="dask"):
        yield


def _results(calls: Sequence[Call], jobs: int | None, scheduler: str | None) -> Generator[tuple[int, Any], None, None]:
    """Each call's number and result, as they come."""
    from joblib import Parallel, cpu_count, delayed

    workers = min(jobs or cpu_count(), len(calls))
    if scheduler is None and workers > 1 and can_fork():
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start_worker, (calls,))
        try:
            for future in as_completed([pool.submit(_call_inherited, number) for number in range(len(calls))]):
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)
    elif calls:
        with _backend(scheduler):
            parallel = Parallel(jobs or -1, return_as="generator_unordered")
            yield from parallel(delayed(_numbered)(*numbered) for numbered in enumerate(calls))


def run_quick(calls: Sequence[Call], jobs: int | None) -> list[Any]:
    """The results, in order, of calls that are too short to be worth a worker unless it can be forked."""
    found = dict(_results(calls, jobs if can_fork() else 1, None))
    return [found[number] for number in range(len(calls))]


def run_tasks(
    function: Callable[..., Any],
    tasks: Mapping[str, tuple[Any, ...]],
    jobs: int | None = None,
    scheduler: str | None = None,
    journal: Journal | None = None,
    progress: Progress | None = None,
) -> list[Any]:
    """`function(*arguments)` for each task, in the tasks' order. Results in the journal are not computed again."""
    if jobs is not None and jobs < 1:
        raise InputError(f"cannot run on {jobs} cores", "give at least 1")
    journal = journal or Journal(None)
    left = [key for key in tasks if key not in journal.results]
    with closing(_results([partial(function, *tasks[key]) for key in left], jobs, scheduler)) as results:
        for done, (number, value) in enumerate(results, len(tasks) - len(left) + 1):
            journal.add(left[number], value)
            if progress:
                progress(done, len(tasks))
    return [journal.results[key] for key in tasks]
