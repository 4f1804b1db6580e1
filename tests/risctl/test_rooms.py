"""Tuning in real rooms, and finding and following a receiver."""

import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import risctl
from benchmarks import rooms, tracking
from tests.support import RISCTL, SMALL, bench, posix_only, random_image, run, write_map

SURFACE = {"elements": [8, 8], "board": "star-coarse", "address": "mock"}


@pytest.mark.parametrize(
    "name",
    [
        "direct path +10 dB, power only",
        "direct path +10 dB, 60° of drift",
        "serpentine, with walls",
        "walls, flawed cells",
    ],
)
def test_a_room_is_tuned_and_other_beams_do_not_suffer(tmp_path, name):
    gap, worst, mean, wrongly_dead, missed, dead = rooms.trial(
        tmp_path, name, 20, size=8 if "serpentine" in name else 10
    )
    assert gap < 0.3 and worst > -1 and not wrongly_dead and missed <= dead / 4
    assert mean > 1.5 or "flawed" not in name


def test_a_wrong_wiring_is_named_corrected_and_mended_by_the_printed_lines():
    def beam_db():
        made = risctl.load_bench("bench.toml")
        scan = risctl.measure(made, risctl.codebook(made, [33.7], [20], distance_m=2.3))
        return scan.mean_levels(scan.values)[0]

    wiring, field = {"order": "columns", "mirror_rows": True}, {"controls": "phase", "bits": 2}
    changes = {"instrument": {"address": "mock"}, "user": {"position": [1.2, -1.8, 0.8]}, "virtual": {"wiring": wiring}}
    bench(**changes, surface=SURFACE | {"board": write_map(field)}, link={"wavefront": "spherical"})
    wrong, said = beam_db(), run("tune", "bench.toml").stdout
    assert "Suspicion" in said and beam_db() == pytest.approx(wrong, abs=0.01)
    first = Path("bench.toml").read_text()
    Path("bench.toml").write_text(first.replace("1.2,", "-0.9,").replace("0.8", "-0.5"))
    said = run("tune", "bench.toml").stdout
    Path("bench.toml").write_text(first)
    corrected = beam_db()
    assert "wired by columns, mirror rows" in said and corrected > wrong + 6
    lines = [line.strip() for line in said.splitlines()]
    Path("map.toml").write_text(Path("map.toml").read_text() + "\n".join(["", *lines[lines.index("[layout]") :][:5]]))
    assert beam_db() == pytest.approx(corrected, abs=0.01)


def test_what_was_measured_on_a_path_holds_only_at_that_place():
    changes = {"surface": SURFACE, "instrument": {"address": "mock"}, "link": {"wavefront": "spherical"}}
    risctl.tune(bench(**changes, virtual={"leakage": 0, "walls": rooms.WALLS[:2]}))
    here, there = (bench(**changes, user={"position": at}).hardware("ris") for at in ([1.2, -1.8, 0.1], [0, -2, 0]))
    assert here.has_measured_room and not there.has_measured_room and (here.flaws.gain == there.flaws.gain).all()


def test_a_noisy_run_names_the_readings_that_help():
    made = bench(
        surface=SURFACE,
        band={"subcarriers": 1},
        instrument={"address": "mock"},
        virtual={"snr": 12, "phase_error": "60 deg"},
    )
    refused = risctl.tune(made)
    assert not refused.kept and risctl.tune(made, readings=int(refused.reason.rpartition("--readings ")[2])).kept


@pytest.mark.parametrize("grid", tracking.GRIDS)
def test_a_receiver_is_found_with_a_fifth_of_the_readings(grid):
    gaps, shares = np.array([tracking.search(1000 + seed, grid) for seed in range(4)]).T
    assert gaps.max() < 1 and shares.max() <= 0.2


def test_a_walker_is_followed_and_found_again_after_a_jump(mock_lab):
    assert tracking.follow(1, 50)[0] < 0.5 and tracking.follow(2.5, 0)[0] < 1.5
    places = [tracking.lab(position) for position in ([-1.5, -3, 0.4], [2, -3, -0.5])]
    lab, fixes = mock_lab(places[0]), []
    rooms_seen = [tracking.VirtualBench(place, lambda: lab.registers) for place in places]
    tracked = risctl.track(
        lab.bench, steps=12, reader=lambda: rooms_seen[len(fixes) >= 4].power_w(), on_step=fixes.append
    )
    assert tracked.searches == 2 and tracked.last.azimuth_deg == pytest.approx(33.7, abs=2)


def test_bad_and_stale_positions_are_skipped_with_a_note(caplog):
    made = bench(surface=SURFACE)
    lines = [
        "# t x y z",
        "1 1,-1,0",
        "oops",
        "0.5 0 -1 0",
        "2 0 1 0",
        "3 nan -1 0",
        f"{time.time() - 60} 0 -1 0",
        '{"t": 4, "x": -1, "y": -1, "z": 0}',
    ]
    tracked = risctl.track(made, lines, output="track.csv")
    rows = [line.split(",") for line in Path("track.csv").read_text().splitlines()[1:]]
    assert [float(row[1]) for row in rows] == [45, -45] and tracked.skipped == 5 and caplog.text.count("stale") == 2
    assert (
        risctl.read(made).registers["ris"] == risctl.codebook(made, [-45], distance_m=2**0.5).entries[0].board.registers
    )


@posix_only
def test_ctrl_c_while_waiting_for_a_position_restores_the_board():
    made = bench(surface=SURFACE)
    risctl.push(made, image := random_image(made))
    command = [*RISCTL, "track", "bench.toml", "--positions", "-o", "track.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        print("1 -1 0", file=process.stdin, flush=True)
        while process.poll() is None and "position" not in (
            Path("track.csv").read_text() if Path("track.csv").exists() else ""
        ):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and "ris: restored" in process.stderr.read()
    assert risctl.verify(made, image).ok


def test_an_angle_that_the_board_cannot_steer_is_not_reported():
    board = write_map({"controls": "phase", "bits": 2, "per": "column"})
    surface = {"elements": [4, 16], "board": board, "address": "mock"}
    made = bench(surface=surface, user={"position": [1.2, -1.8, -0.1]}, instrument={"address": "mock"})
    found = risctl.find(made)
    assert found.azimuth_deg == pytest.approx(33.7, abs=3) and np.isnan(found.elevation_deg)
    last = risctl.track(made, steps=4, output="track.csv").last
    assert last.azimuth_deg == pytest.approx(33.7, abs=3) and np.isnan(last.elevation_deg)


def test_a_scan_of_another_surface_is_predicted_as_it_is_measured():
    first = SMALL["surface"][0] | {"board": "star-fine", "address": "mock"}
    surfaces = [first, first | {"name": "far", "position": [3, 0, 0]}]
    made = bench(bs={"antennas": 4}, surface=surfaces, instrument={"address": "mock"})
    risctl.apply(made)
    scan = risctl.measure(made, risctl.codebook(made, [-40, 0], surface="far"))
    assert scan.values == pytest.approx(scan.predicted, rel=1e-4)
