"""Runs independent tasks on all cores or on a Dask cluster, and goes on after an interruption."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from risctl.errors import InputError
from risctl.progress import Journal, Progress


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


def run_tasks(
    function: Callable[..., Any],
    tasks: Mapping[str, tuple[Any, ...]],
    jobs: int | None = None,
    scheduler: str | None = None,
    journal: Journal | None = None,
    progress: Progress | None = None,
) -> list[Any]:
    """`function(*arguments)` for each task, in the tasks' order. Results in the journal are not computed again."""
    from joblib import Parallel, delayed

    if jobs is not None and jobs < 1:
        raise InputError(f"cannot run on {jobs} cores", "give at least 1")
    journal = journal or Journal(None)
    left = [delayed(_keyed)(function, key, arguments) for key, arguments in tasks.items() if key not in journal.results]
    with _backend(scheduler):
        results = Parallel(jobs or -1, return_as="generator_unordered")(left) if left else ()
        for done, (key, value) in enumerate(results, len(tasks) - len(left) + 1):
            journal.add(key, value)
            if progress:
                progress(done, len(tasks))
    return [journal.results[key] for key in tasks]
