"""The engine reads every chain at every user: through ports, through a switch, and through a lab's own reader."""

import sys
from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.lab.measuring.engine import Step, experiment
from risctl.lab.measuring.program import ProgramReader
from risctl.lab.measuring.recording import Plan
from risctl.lab.virtual.room import VirtualBench
from tests.support import bench, example, random_image

SYSTEM = example("system")
USERS = [user["name"] for user in SYSTEM["user"]]
SWITCH = {"address": "mock", "select": ["ROUT:CLOS (@1)", ["ROUT:OPEN (@1)", "ROUT:CLOS (@2)"]]}
WAYS = {
    "ports": SYSTEM["instrument"],
    "plain mock": [{"user": user, "address": "mock"} for user in USERS],
    "switch": [{"user": user, "address": "mock", "switch": SWITCH} for user in USERS],
    "switch that acks": [{"user": user, "address": "mock", "switch": SWITCH | {"ack": "OK"}} for user in USERS],
    "a table a chain": [{"user": user, "address": "mock", "chain": chain} for user in USERS for chain in (0, 1)],
}


def plan(made):
    return Plan("test", made.scene.band.frequencies_hz, made.boards, every_chain=True)


def registers(made, seed=0):
    return random_image(made, seed).registers


def true_channel(made, pattern):
    model = VirtualBench(made, dict).model
    arrays = [model.coded(mount.index, mount.layout.unpack(pattern[name])) for name, mount in made.mounts.items()]
    return model.s21(arrays, made.scene.band.frequencies_hz)


@pytest.mark.parametrize(("way", "via"), [*((way, None) for way in WAYS), ("plain mock", "socket")])
def test_each_pair_is_read_and_logged(way, via):
    made = bench(SYSTEM, instrument=WAYS[way], virtual={"snr": None})
    pattern = registers(made)
    with risctl.MockLab(made, via or "mock") as mocks:
        if via:
            mocks.save("served.toml")
        served = risctl.load_bench("served.toml") if via else made
        with experiment(served, plan(made)) as engine:
            readings = engine.take(Step(pattern))
    assert [(one.user, one.chain) for one in readings] == [(user, chain) for user in USERS for chain in (0, 1)]
    truth = true_channel(made, pattern)
    np.testing.assert_allclose(np.transpose([one.values for one in readings]), truth.reshape(4, -1), atol=1e-10)
    np.testing.assert_allclose(risctl.runs(served)[-1].arrays(USERS[2], 1).values[0], truth[:, 2, 1], atol=1e-10)


def test_an_interrupted_run_gives_each_chain_its_own_readings_back():
    made, calls = bench(SYSTEM), []

    def reader(frequencies_hz, chain):
        calls.append(chain)
        return np.full(len(frequencies_hz), 1e-6j * (10 * len(calls) + chain))

    with pytest.raises(KeyboardInterrupt), experiment(made, plan(made), reader) as engine:
        first = engine.take(Step(registers(made)))
        raise KeyboardInterrupt
    with experiment(made, plan(made), reader) as engine:
        again = engine.take(Step(registers(made)))
    assert calls == [0, 1]
    assert [(one.chain, one.values[0]) for one in again] == [(one.chain, one.values[0]) for one in first]


def test_a_reader_without_a_chain_parameter_reads_only_its_tables_chain():
    made = bench(SYSTEM, instrument=[{"user": USERS[0], "chain": 1}])
    with experiment(made, plan(made), {USERS[0]: lambda: 1e-9, USERS[1]: lambda chain: 1e-9}) as engine:
        assert engine.pairs == [(USERS[0], 1), (USERS[1], 1), (USERS[1], 0)]


def test_a_program_is_told_its_chain():
    Path("read.py").write_text("import os; print(-50 - 10 * int(os.environ['RISCTL_CHAIN']), 'dBm')")
    made = bench(SYSTEM)
    with experiment(made, plan(made), ProgramReader(f'"{sys.executable}" -S read.py', 20)) as engine:
        assert [one.values[0] for one in engine.take(Step())] == pytest.approx([1e-8, 1e-9])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ([{"parameter": ["S21", "S31", "S41"]}], "has 3 entries"),
        ([{"parameter": ["S21", "s21"]}], "two chains in the same way"),
        ([{"switch": {"address": "mock", "select": "A"}}], "switch.select has 1 entries"),
        ([{"address": "TCPIP::vna::INSTR", "switch": SWITCH}], "mock switch"),
        ([{"parameter": ["S31", "S32"]}, {"chain": 1}], "same `user` and `chain`"),
    ],
)
def test_tables_that_cannot_tell_the_chains_apart_are_refused(tables, words):
    with pytest.raises(risctl.InputError, match=words):
        bench(SYSTEM, instrument=[{"user": USERS[0], **table} for table in tables])


def test_virtual_cables_turn_and_scale_each_chain_as_a_whole():
    flawless = bench(SYSTEM, virtual={"chain_delay": 0, "chain_gain": 0})
    pattern = registers(flawless)
    cables = true_channel(bench(SYSTEM), pattern) / true_channel(flawless, pattern)
    np.testing.assert_allclose(cables, np.broadcast_to(cables[:, :1], cables.shape), rtol=1e-3)
    frequencies_hz = flawless.scene.band.frequencies_hz
    delays_s = -np.angle(cables[1, 0] / cables[0, 0]) / (2 * np.pi * np.diff(frequencies_hz)[0])
    expected = abs(cables[0, 0]) * np.exp(-2j * np.pi * np.outer(frequencies_hz, delays_s))
    np.testing.assert_allclose(cables[:, 0], expected, rtol=1e-2)
    assert 5e-12 < np.ptp(delays_s) < 600e-12
