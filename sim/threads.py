"""Keeps BLAS on one thread: on small matrices its threads spin, and stall when another core is busy."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller(scipy_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes a millisecond; look again only once SciPy has brought its own."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield
