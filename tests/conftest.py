import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# The tests fill every core, so BLAS's threads would only spin. The workers and every process they start inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# glibc would hand each large array back to the system, and fault its pages in again for the next one.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 << 20))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(512 << 20))

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports every library, whose objects live to the end. The garbage collector need never scan them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    """The manual's pages are the longest tests. If they came last, one core would idle until they ended."""
    items.sort(key=lambda item: item.path.name != "test_project.py")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("RISCTL_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # the tests already fill every core, unless one asks for `jobs`
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _coarse_pictures(monkeypatch, request):
    """The tests read a figure's lines and labels, not its pixels.

    Every figure is drawn. Spacing its panels takes as long again, and is left to the tests marked `layout`.
    """
    monkeypatch.setattr("risctl.report.canvas._DPI", 40)
    if not request.node.get_closest_marker("layout"):
        monkeypatch.setattr("risctl.report.canvas.lay_out", lambda figure: figure.set_layout_engine(None))


@pytest.fixture(autouse=True)
def _no_wait_for_a_slow_board(monkeypatch):
    """Where readings are noisy or constant, the check for lag sleeps 4 s in case the board is slow. No mock is.

    The tests of that check, which make a board slow, set a wait of their own.
    """
    monkeypatch.setattr("risctl.lab.measuring.lag._LONG_WAIT_S", 0.0)
