"""Readings that come late are never taken for their pattern's."""

import time
from collections import deque

import numpy as np
import pytest

import risctl
from risctl.lab.measuring import lag
from risctl.lab.virtual.room import VirtualBench
from sim.analysis.lag import SWITCHES, follows
from tests.support import bench, document, write_map

FLAWS = {"phase_error": "40 deg", "snr": "45 dB"}


@pytest.fixture
def lab(mock_lab, monkeypatch):
    monkeypatch.setattr(lag, "_LONG_WAIT_S", 0.25)
    surface = {"elements": [8, 8], "board": write_map({"controls": "phase", "bits": 2})}
    return mock_lab(
        bench(document(link={"wavefront": "spherical"}, band={"subcarriers": 1}, surface=surface), virtual=FLAWS)
    )


def buffered(lab, late, traces=False):
    room = VirtualBench(lab.bench, lambda: lab.registers)
    read = (lambda: room.trace(np.array([28e9]))) if traces else room.power_w
    queue = deque(read() for _ in range(late))
    return lambda: queue.append(read()) or queue.popleft()


@pytest.mark.parametrize("traces", [False, True])
@pytest.mark.parametrize("late", [0, 1, 2, 3, 4])
def test_a_late_reader_measures_and_finds_as_a_good_one_does(lab, late, traces, caplog):
    book = risctl.codebook(lab.bench, range(-10, 60, 7), [2.6])
    good, found = (risctl.measure(lab.bench, book, reader=buffered(lab, n, traces)) for n in (0, late))
    sizes = [10 ** (result.mean_levels(result.values) / 20) for result in (good, found)]
    assert sizes[1] == pytest.approx(sizes[0], abs=0.03 * sizes[0].max())
    assert f"discards {late} " in caplog.text if late else not caplog.text
    assert risctl.find(lab.bench, reader=buffered(lab, late, traces)).azimuth_deg == pytest.approx(33.7, abs=4)


def test_a_late_reader_tunes_and_the_check_can_be_turned_off(lab):
    good, late = (risctl.tune(lab.bench, reader=buffered(lab, n, True), save=False) for n in (0, 3))
    assert late.kept and late.after_db == pytest.approx(good.after_db, abs=0.2)
    calls = []
    risctl.measure(
        lab.bench, risctl.codebook(lab.bench, [0, 30]), reader=lambda: calls.append(1) or 1.0, check_lag=False
    )
    assert len(calls) == 2


@pytest.mark.parametrize(("traces", "most"), [(True, 2 * 64 + 12), (False, 8 * 64)])
def test_a_long_check_for_lag_counts_among_the_readings_of_tune(lab, traces, most, monkeypatch):
    monkeypatch.setattr(lag, "follows", lambda *_: False)  # as noise makes it, about once in a hundred runs
    read, calls = buffered(lab, 0, traces), []
    tuned = risctl.tune(lab.bench, reader=lambda: calls.append(1) or read(), power_only=not traces, save=False)
    assert tuned.kept and tuned.after_db > tuned.before_db + 0.5 and len(calls) == tuned.readings <= most


def test_a_reader_that_averages_is_given_time(lab):
    room, mean = VirtualBench(lab.bench, lambda: lab.registers), [0.0]

    def reader():
        mean[0] = 0.8 * room.power_w() + 0.2 * mean[0]
        return mean[0]

    result = risctl.measure(lab.bench, risctl.codebook(lab.bench, [33.7, -20, 26], [2.6]), reader=reader)
    assert result.values[1] < 0.03 * result.values[0]


def test_a_board_that_latches_late_is_refused_and_a_deaf_receiver_warned_of(lab, caplog):
    book, seen = risctl.codebook(lab.bench, [33.7, -20], [2.6]), {"old": bytes(16), "new": bytes(16), "at": 0}
    room = VirtualBench(lab.bench, lambda: {"ris": seen["new" if time.monotonic() > seen["at"] else "old"]})
    device = lab._devices["ris"]
    latch = device.latch
    device.latch = lambda data: seen.update(new=data, at=time.monotonic() + 0.2) or latch(data)
    with pytest.raises(risctl.DriverError, match="lag behind") as refusal:
        risctl.measure(lab.bench, book, reader=room.power_w)
    assert "settle" in refusal.value.hint
    risctl.measure(lab.bench, book, reader=lambda: 1e-9)
    assert "do not change with the pattern" in caplog.text


@pytest.mark.parametrize("snr_db", [-10, 5, 15, 25, 60])
def test_a_good_reader_is_never_refused_however_noisy(snr_db):
    from risctl.lab.measuring.instruments import Instrument

    rng, slowed = np.random.default_rng(snr_db + 10), 0
    for _ in range(150):
        levels, shown = rng.normal(size=6).view(complex), []

        def read(levels=levels, shown=shown):
            return np.abs(levels[shown[-1]] + 10 ** (-snr_db / 20) * rng.normal(size=2).view(complex)) ** 2

        slowed += (
            lag.LagCheck([0, 1, 2], shown.append, float).on_time(Instrument("rx", "", {}, False, 0, read)).discard > 0
        )
    assert slowed <= 3


def test_no_shifted_readings_pass_for_punctual_ones():
    rng, order = np.random.default_rng(0), np.array(SWITCHES)
    for _ in range(200):
        levels = rng.normal(size=(4, 2)).view(complex)
        assert follows(levels[order], order)
        assert not any(follows(levels[[3] * late + list(order[:-late])], order) for late in range(1, 8))
