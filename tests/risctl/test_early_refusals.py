"""A study refuses a picture's name before it starts its work, and not after."""

from pathlib import Path

import pytest

import risctl
from tests.support import bench


@pytest.mark.parametrize("study", [risctl.compare, lambda made, **keys: risctl.budget(made, 0.05, **keys)])
def test_a_picture_of_something_else_is_refused_at_once(study):
    risctl.show(made := bench(), "bench.png")
    before, steps = Path("bench.png").read_bytes(), []
    with pytest.raises(risctl.InputError, match="no earlier output of this kind"):
        study(made, plot="bench.png", progress=lambda done, _: steps.append(done))
    assert not steps and Path("bench.png").read_bytes() == before
