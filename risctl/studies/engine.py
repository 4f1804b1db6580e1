"""Runs independent tasks on all cores or on a Dask cluster, and goes on after an interruption."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from risctl.errors import InputError
from risctl.progress import Journal, Progress

_WORTH_WORKERS_S = 3.0
"""Each worker takes about a second to start, so on two cores they gain nothing on less work than this."""


def _keyed(function: Callable[..., Any], key: str, arguments: tuple[Any, ...]) -> tuple[str, Any]:
    return key, function(*arguments)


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


def _on_workers(calls: Sequence[tuple[Any, ...]], jobs: int | None, scheduler: str | None) -> Iterator[tuple[str, Any]]:
    from joblib import Parallel, delayed

    with _backend(scheduler):
        if calls:
            yield from Parallel(jobs or -1, return_as="generator_unordered")(delayed(_keyed)(*call) for call in calls)


def _paced(calls: Sequence[tuple[Any, ...]], spent_s: float) -> Iterator[tuple[str, Any]]:
    """The median gives the pace, since the first task also pays for imports."""
    taken_s: list[float] = []
    for at, call in enumerate(calls):
        pace_s = statistics.median(taken_s[-9:]) if taken_s else 0.0
        is_known = sum(taken_s) > _WORTH_WORKERS_S / 3
        if spent_s > _WORTH_WORKERS_S or (is_known and pace_s * (len(calls) - at - 1) > _WORTH_WORKERS_S):
            yield from _on_workers(calls[at:], None, None)
            return
        started = time.perf_counter()
        result = _keyed(*call)
        taken_s.append(time.perf_counter() - started)
        yield result


def run_tasks(
    function: Callable[..., Any],
    tasks: Mapping[str, tuple[Any, ...]],
    jobs: int | None = None,
    scheduler: str | None = None,
    journal: Journal | None = None,
    progress: Progress | None = None,
    spent_s: float = 0.0,
) -> list[Any]:
    """`function(*arguments)` for each task, in the tasks' order. Results in the journal are not computed again.

    Unless `jobs` or a `scheduler` is given, tasks run in this process until their pace shows that workers are worth
    starting. `spent_s` is what a study has spent on earlier calls, for workers last from one call to the next.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"cannot run on {jobs} cores", "give at least 1")
    journal = journal or Journal(None)
    left = [(function, key, arguments) for key, arguments in tasks.items() if key not in journal.results]
    results = _paced(left, spent_s) if jobs is None and scheduler is None else _on_workers(left, jobs, scheduler)
    for done, (key, value) in enumerate(results, len(tasks) - len(left) + 1):
        journal.add(key, value)
        if progress:
            progress(done, len(tasks))
    return [journal.results[key] for key in tasks]
