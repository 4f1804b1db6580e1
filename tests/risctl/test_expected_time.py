"""A long run says how long it will take."""

import logging
from types import SimpleNamespace

import pytest

import risctl
from risctl.lab.measuring import forecast
from tests.support import bench


@pytest.mark.parametrize(("each_s", "words"), [(0.01, None), (0.4, "about 25 s, at 0.4 s each"), (30, "about 31 min")])
def test_the_time_is_stated_once_and_early_and_only_for_a_long_run(monkeypatch, caplog, each_s, words):
    made, read_before = bench(surface={"board": "star-1bit", "address": "mock"}), []

    def reader():
        read_before.append("will take" in caplog.text)
        return 1e-9 * len(read_before)

    monkeypatch.setattr(forecast, "time", SimpleNamespace(monotonic=lambda: each_s * len(read_before)))
    with caplog.at_level(logging.INFO, "risctl"):
        risctl.measure(made, repeat=64, reader=reader)
    assert caplog.text.count("will take") == bool(words) and (words or "") in caplog.text
    assert not words or read_before.index(True) <= 4
