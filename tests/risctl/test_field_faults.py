"""Faults that labs have met: late greetings, radios' spikes, analysers' own CSV, and logbooks after a crash."""

import shutil
import socket
import sqlite3
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import risctl
from drivers.instruments.stream import SampleStream
from tests.support import DATA, bench, run, write_map

EXPORTS = DATA / "field" / "exports"
BOARD = {"board": "star-coarse", "address": "mock"}


def test_a_late_greeting_is_not_taken_for_the_acknowledgement():
    def greet_and_stay_deaf():
        with server.accept()[0] as connection:
            time.sleep(0.05)
            connection.sendall(b"#")
            while connection.recv(4096):
                pass

    protocol = {"name": "binary", "ack": "'#'", "command": [{"per": "frame", "write": "{bytes}"}]}
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=greet_and_stay_deaf, daemon=True).start()
        keys = {
            "address": f"socket://127.0.0.1:{server.getsockname()[1]}",
            "port": {"timeout": 0.6, "connect_timeout": 0.1},
        }
        made = bench(surface={"board": write_map({"controls": "phase", "bits": 1}, protocol=protocol), **keys})
        with pytest.raises(risctl.DriverError):
            risctl.apply(made)


def read_stream(monkeypatch, samples, **keys):
    monkeypatch.setattr(SampleStream, "_fresh_samples", lambda _: samples.astype(complex))
    return 10 * np.log10(SampleStream("zmq://127.0.0.1:1", 1e6, len(samples), **keys).read())


def test_a_radios_spike_and_sample_type_give_no_wrong_level(monkeypatch, caplog):
    tone = np.exp(2j * np.pi * 0.1 * np.arange(4096))
    assert read_stream(monkeypatch, 1e-3 * tone + 0.03) == pytest.approx(-60, abs=0.05) and "spike" in caplog.text
    read_stream(monkeypatch, 0.1 * tone + 1e-5 * np.random.default_rng(0).normal(size=4096), tone_hz=-1e5)
    assert "a line at 100" in caplog.text
    for kind, scale in ((np.int8, 50), (np.int16, 2000), (np.int16, 20)):
        with np.errstate(invalid="ignore"), pytest.raises(Exception, match=r"integers|NaN"):
            read_stream(monkeypatch, (scale * tone.view(float)).astype(kind).view(np.complex64))


@pytest.mark.parametrize("folder", ["anritsu", "librevna", "librevna-all-columns"])
def test_an_analysers_own_csv_is_read(folder):
    run("states", str(EXPORTS / folder), "--freq", "5.5GHz", "--parameter", "S21", "-o", "states.csv")
    table = np.genfromtxt("states.csv", delimiter=",", names=True)
    assert table["magnitude_db"] == pytest.approx(-1, abs=0.02)
    assert np.unique(table["phase_deg"].round(1)) == pytest.approx([10, 90, 170])


def test_one_traces_magnitude_is_not_joined_to_anothers_phase():
    run("states", str(EXPORTS / "anritsu-mixed"), "--freq", "5.5GHz", "--parameter", "S21", status=2)


def test_a_tilted_antennas_loss_counts_once_and_a_one_volt_field_needs_a_gain():
    def level_db(**antenna):
        made = bench(band={"center": "5.5 GHz", "bandwidth": 0}, bs={"toward": [0, 0, 0], **antenna})
        return risctl.design(made).snr_db["front"]

    assert level_db(pattern=str(EXPORTS / "tilted.msi")) == pytest.approx(level_db(gain="7 dBi"), abs=0.1)
    with pytest.raises(risctl.InputError, match="1 V"):
        level_db(pattern=str(EXPORTS / "one-volt.ffd"))


def test_a_reading_over_what_was_sent_is_doubted_and_two_bare_lines_are_refused(caplog):
    made = bench(surface=BOARD, band={"bandwidth": 0, "subcarriers": 1})
    risctl.measure(made, reader=lambda _: np.array([4096 - 42.5j]))
    assert "72 dB over what was sent" in caplog.text
    Path("read.py").write_text("print(4096); print(-42.5)")
    reader = f'"{Path(sys.executable).as_posix()}" read.py'
    assert "could be a power" in run("measure", "bench.toml", "--reader", reader, status=3).stderr


def test_a_run_is_logged_after_a_crash_and_is_in_the_one_file_while_a_reader_stays():
    made = bench(surface=BOARD, instrument={"address": "mock"})
    risctl.measure(made)
    with closing(sqlite3.connect(made.logbook_path, isolation_level=None)) as crashing:
        crashing.executescript("PRAGMA cache_size = 1; BEGIN; CREATE TABLE junk AS SELECT zeroblob(500000)")
        left = {path: path.read_bytes() for path in Path().glob("bench.logbook.db*")}
    for path, data in left.items():
        path.write_bytes(data)
    assert len(left) == 2

    with closing(sqlite3.connect(made.logbook_path)) as reader:
        risctl.measure(made, reader=lambda _: 1e-9 + 0 * len(reader.execute("SELECT * FROM runs").fetchall()))
        shutil.copy(made.logbook_path, "copy.db")
    assert [one.finished for one in risctl.runs(bench(made.document, logbook="copy.db"))] == [True, True]
