"""The `mock_lab` fixture, for users' own tests (docs/ci.md)."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from risctl import MockLab


@pytest.fixture
def mock_lab(
    tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Iterator[Callable[..., "MockLab"]]:
    """Starts a `risctl.MockLab` from a bench or a bench file's path, and stops it after the test."""
    import risctl

    monkeypatch.setenv("RISCTL_STATE_DIR", str(tmp_path_factory.mktemp("risctl-state")))
    with ExitStack() as stack:

        def start(bench: Any, *args: Any, **kwargs: Any) -> "MockLab":
            loaded = bench if isinstance(bench, risctl.Bench) else risctl.load_bench(bench)
            return stack.enter_context(risctl.MockLab(loaded, *args, **kwargs))

        yield start
