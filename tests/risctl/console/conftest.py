from contextlib import ExitStack

import pytest

import risctl
from risctl.console.server import Console
from tests.risctl.console.support import SURFACE
from tests.support import bench, write_map


@pytest.fixture
def stack():
    write_map({"controls": "phase", "bits": 2})
    with ExitStack() as held:
        yield held


@pytest.fixture
def serve(stack):
    def served(via="mock", **changes):
        lab = stack.enter_context(risctl.MockLab(bench(**{"surface": SURFACE} | changes), via))
        return lab, stack.enter_context(Console(lab.bench))

    return served
