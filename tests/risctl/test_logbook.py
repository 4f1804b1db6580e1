"""The logbook, and runs that go on after an interruption."""

import json
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.lab.virtual.room import VirtualBench
from tests.risctl.test_commands import rows_of
from tests.support import (
    BEHIND,
    DATA,
    RISCTL,
    SMALL,
    bench,
    document,
    posix_only,
    run,
    run_json,
    write_bench,
    write_map,
)

BASE = document(
    link={"wavefront": "spherical"},
    surface={"elements": [4, 8], "board": "map.toml", "address": "mock"},
    instrument={"address": "mock"},
)
PATTERNS = [row.tobytes().hex() for row in np.random.default_rng(0).integers(256, size=(40, 4), dtype=np.uint8)]
TABLE = {"address": "mock", "limits": [-40, 40], "position": "POS?"}


@pytest.fixture(autouse=True)
def _files(_own_folders):
    write_map({"controls": "phase", "bits": 1})
    Path("patterns.txt").write_text("\n".join(PATTERNS))


def stop_at(step):
    def progress(done, _):
        if done == step:
            raise KeyboardInterrupt

    return progress


def interrupted(made, step=5, **choices):
    with pytest.raises(risctl.Interrupted):
        risctl.measure(made, "patterns.txt", progress=stop_at(step), **choices)


def test_a_run_has_its_readings_patterns_and_all_that_it_ran_on():
    made = bench(BASE)
    result = risctl.measure(made, "patterns.txt", output="scan.csv")
    (listed,) = run_json("runs", "bench.toml")["runs"]
    assert [listed[key] for key in ("id", "command", "readings", "finished", "mock")] == [1, "measure", 40, True, True]
    assert (
        "N5247A" in listed["instrument"]
        and abs(datetime.fromisoformat(listed["started"]).timestamp() - time.time()) < 600
    )
    kept, snapshot = risctl.runs(made)[0].arrays(), risctl.runs(made)[0].snapshot
    assert np.array_equal(kept.values, result.values) and kept.patterns == {"ris": PATTERNS}
    assert (kept.places_m == SMALL["user"][0]["position"]).all() and np.isnan(kept.angles_deg).all()
    assert snapshot["bench"]["band"] == SMALL["band"] and snapshot["maps"]["ris"]["map"]["field"][0]["bits"] == 1
    assert snapshot["boards"]["ris"]["mock"] and snapshot["instruments"]["front"]["if_bandwidth"] == 1e3
    run("runs", "bench.toml", 1, "-o", "export.csv")
    assert Path("export.csv").read_text() == Path("scan.csv").read_text()
    assert Path("scan.csv").read_text().startswith("entry,frequency_hz,magnitude_db,phase_deg,predicted_db,pattern,")
    assert [path.name for path in Path().glob("*.db*")] == ["bench.logbook.db"]


@posix_only
def test_a_killed_run_is_listed_while_it_goes_and_goes_on_afterwards():
    made = bench(BASE, instrument={"settle": "30 ms"})
    command = ["measure", "bench.toml", "--codebook", "patterns.txt", "-o", "scan.csv"]
    with subprocess.Popen([*RISCTL, *command], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Measuring"))
        process.send_signal(signal.SIGSTOP)
        during = risctl.runs(made)[0]
        during.export("during.csv")
        process.kill()
    assert 10 <= during.readings < 40 and not during.finished and len(rows_of("during.csv")) == 4 * during.readings
    assert "going on with run 1" in run(*command).stderr
    (whole,) = risctl.runs(made)
    assert whole.finished and whole.arrays().patterns["ris"] == PATTERNS and not any(risctl.read(made).registers["ris"])
    assert rows_of("scan.csv")[: 4 * during.readings] == rows_of("during.csv")
    assert "did not finish" not in run("read", "bench.toml", "-o", "now.json").stderr


@pytest.mark.parametrize("change", ["boards", "instrument", "place", "restart", "finished"])
def test_a_run_goes_on_only_with_the_same_bench_boards_and_instrument(mock_lab, change):
    made = bench(BASE)
    if change == "finished":
        risctl.measure(made, "patterns.txt")
    else:
        interrupted(made)
    changes = {"instrument": {"instrument": {"kind": "zna"}}, "place": {"user": {"position": [1, -2, 0]}}}
    made = mock_lab(made, "socket").bench if change == "boards" else bench(BASE, **changes.get(change, {}))
    risctl.measure(made, "patterns.txt", resume=change != "restart")
    assert [(one.readings, one.mock) for one in risctl.runs(made)] == [
        (40 if change == "finished" else 5, True),
        (40, True),
    ]


def test_tune_and_find_go_on_too_and_track_keeps_its_readings():
    made = bench(BASE, virtual={"phase_error": "50 deg"})
    for command in (risctl.tune, risctl.find):
        with pytest.raises(risctl.Interrupted):
            command(made, progress=stop_at(18))
        result = command(made)
        assert risctl.runs(made)[-1].finished and risctl.runs(made)[-1].readings < result.readings + 12
    risctl.track(made, steps=2)
    assert [one.command for one in risctl.runs(made)] == ["tune", "find", "track"]
    assert np.isnan(risctl.runs(made)[-1].arrays().places_m).all()


def test_a_search_does_not_trust_earlier_readings_of_a_receiver_that_has_moved(mock_lab):
    lab = mock_lab(bench(BASE))
    rooms = [VirtualBench(bench(BASE, user={"position": [x, -1.8, 0]}), lambda: lab.registers) for x in (1.2, -0.3)]

    def reader():
        return rooms[0].power_w()

    with pytest.raises(risctl.Interrupted):
        risctl.find(lab.bench, range(-20, 61), [0], reader=reader, progress=stop_at(12))
    rooms.pop(0)
    assert risctl.find(lab.bench, range(-20, 61), [0], reader=reader).azimuth_deg == pytest.approx(-9.5, abs=4)


def test_single_readings_of_a_connect_block_are_one_run():
    with risctl.connect(bench(BASE)) as lab:
        book = risctl.codebook(lab.bench, [0, 30])
        for entry in book.entries:
            lab.push(entry)
            lab.measure()
    (logged,) = risctl.runs(lab.bench)
    assert logged.finished and logged.arrays().patterns["ris"] == [e.board.registers.hex() for e in book.entries]


def test_a_finished_run_is_never_changed():
    risctl.measure(bench(BASE))
    with closing(sqlite3.connect("bench.logbook.db")) as database:
        for statement in ("UPDATE readings SET time = 0", "DELETE FROM readings", "UPDATE runs SET mock = 0"):
            with pytest.raises(sqlite3.IntegrityError):
                database.execute(statement)


@pytest.mark.parametrize("damage", ["text", "cut", "page", "newer", "foreign"])
def test_a_damaged_or_newer_logbook_is_named_and_left_alone(damage):
    risctl.measure(bench(BASE), "patterns.txt")
    path = Path("bench.logbook.db")
    data = path.read_bytes()
    changed = {
        "text": b"notes" * 999,
        "cut": data[: len(data) // 2],
        "page": data[:-4096] + b"\x07" * 4096,
        "newer": data[:63] + b"\x09" + data[64:],
        "foreign": data[:68] + b"ABCD" + data[72:],
    }[damage]
    path.write_bytes(changed)
    assert path.name in run("runs", "bench.toml", status=2).stderr
    pushed = risctl.read(bench(BASE)).registers
    assert path.name in run("measure", "bench.toml", "--codebook", "patterns.txt", status=2).stderr
    assert risctl.read(bench(BASE)).registers == pushed
    assert path.read_bytes() == changed and [p.name for p in Path().glob("*.db*")] == [path.name]


def test_without_a_logbook_a_run_with_an_output_still_goes_on(caplog):
    for made in (risctl.make_bench(BASE), bench(BASE, logbook="")):
        interrupted(made, output="scan.csv")
        caplog.clear()
        with caplog.at_level("INFO"):
            risctl.measure(made, "patterns.txt", output="scan.csv")
        assert "has 5 readings" in caplog.text and not list(Path().rglob("*.db"))
    with pytest.raises(risctl.InputError, match="cannot write the logbook"):
        risctl.measure(bench(BASE, logbook="no/such/folder.db"), "patterns.txt")


@posix_only
def test_a_full_disk_stops_the_run_and_loses_only_the_reading_in_flight():
    import resource

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    made, command = bench(BASE), ["measure", "bench.toml", "--codebook", "patterns.txt"]
    failed = subprocess.run([*RISCTL, *command], preexec_fn=limit, capture_output=True, text=True)
    assert failed.returncode == 2 and "cannot write the logbook" in failed.stderr
    assert 0 < risctl.runs(made)[0].readings < 40 and not any(risctl.read(made).registers["ris"])
    run(*command)
    assert [one.arrays().patterns["ris"] for one in risctl.runs(made)] == [PATTERNS]


def test_the_first_version_of_the_logbook_opens():
    shutil.copy(DATA / "v3" / "bench.logbook.db", ".")
    expected = json.loads((DATA / "v3" / "logbook.json").read_text())
    made = bench(BASE)
    risctl.measure(made)
    old, new = risctl.runs(made)
    assert old.arrays().patterns["ris"] == expected["patterns"] and new.id == 2
    assert old.arrays().values.real == pytest.approx(np.array(expected["real"]), rel=1e-12)


def test_patterns_times_angles_times_repeats_with_their_mean_and_scatter():
    write_bench(base=BASE, turntable=TABLE, virtual={"snr": "45 dB"}, band={"subcarriers": 1})
    Path("three.txt").write_text("\n".join(PATTERNS[:3]))
    said = run_json(
        "measure", "bench.toml", "--codebook", "three.txt", "--angles", "-10,20", "--repeat", 4, "-o", "s.csv"
    )
    rows = rows_of("s.csv")
    assert [(r["turntable_deg"], r["pattern"]) for r in rows[::4]] == [
        (a, p) for a in ("-10", "20") for p in PATTERNS[:3]
    ]
    levels = np.array([float(row["magnitude_db"]) for row in rows]).reshape(6, 4)
    assert said["scatter_db"] == pytest.approx(levels.std(1, ddof=1)) and levels.std(1).all()
    assert said["measured"] == pytest.approx(10 * np.log10(np.mean(10 ** (levels / 10), axis=1)))
    assert said["measured"] == pytest.approx(said["predicted"], abs=1)


def test_a_turntable_run_keeps_its_old_columns_and_the_phase():
    write_bench(base=BASE, turntable=TABLE)
    run("measure", "bench.toml", "--angles", "0,10", "-o", "pattern.csv")
    rows = rows_of("pattern.csv")
    assert (
        list(rows[0])[:3] == ["angle_deg", "measured_db", "predicted_db"] and len({r["phase_deg"] for r in rows}) == 8
    )


@pytest.mark.parametrize("via", [None, "mock", "visa"])
def test_both_sides_are_measured_in_one_run(mock_lab, via):
    instruments = [{"address": "mock", "user": "front"}, {"address": "mock", "user": "behind", "kind": "power"}]
    made = bench(BASE, surface={"board": "star-coarse"}, user=[*SMALL["user"], BEHIND], instrument=instruments)
    made = mock_lab(made, via).bench if via else made
    codes = {
        name: np.random.default_rng(0).integers(1, 3, size=(3, *part.shape))
        for name, part in risctl.compile_image(made).image.codes(made)["ris"].items()
    }
    result = risctl.measure(made, codes, output="both.csv")
    for one in result.by_user.values():
        assert one.values == pytest.approx(one.predicted, rel=1e-6, abs=0) and one.values.all()
    rows = rows_of("both.csv")
    assert (
        [row["user"] for row in rows[:5]] == ["front"] * 4 + ["behind"]
        and rows[4]["power_dbm"]
        and not rows[4]["phase_deg"]
    )


@pytest.mark.parametrize("kind", ["pna", "power"])
def test_an_imported_channel_is_measured(kind):
    tables = document(BASE, instrument={"kind": kind}, virtual={"snr": 200})
    sight = risctl.channel(risctl.make_bench(tables))
    outgoing = {"ris": sight.outgoing["ris"] * np.exp(1j * np.arange(32))}
    tables["link"]["channel"] = risctl.Channel(sight.frequencies_hz, sight.incoming, outgoing, direct=None)
    result = risctl.measure(risctl.make_bench(tables), ["00000000"])
    expected = (outgoing["ris"][:, 0] * sight.incoming["ris"][..., 0]).sum(1)
    assert result.values[0] == pytest.approx(expected if kind == "pna" else 0.1 * abs(expected[2]) ** 2, rel=1e-6)
    assert result.predicted == pytest.approx(result.values, rel=1e-6)
