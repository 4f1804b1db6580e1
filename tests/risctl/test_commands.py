import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from intelhex import IntelHex
from scipy.io import loadmat

import risctl
from tests.support import (
    BEHIND,
    RISCTL,
    ROOT,
    SMALL,
    TWO_BOARDS,
    bench,
    document,
    example,
    posix_only,
    run,
    run_json,
    write_bench,
    write_map,
)


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_demo_tells_the_story_without_a_warning_even_where_there_are_no_ptys():
    shipped = set((ROOT / "examples").glob("*.*"))
    code = """
import json, sys, filelock, matplotlib.figure, platformdirs, pyvisa_py, risctl.cli, scipy.optimize
import drivers.links.visa, risctl.lab.boards.opening, risctl.lab.virtual.room, sim.optimise.design
import risctl.demonstration
matplotlib.figure.Figure().savefig("first.png")
sys.platform, sys.modules["tty"] = "win32", None
risctl.cli.cli(["demo", "--json"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    said = json.loads(done.stdout)
    assert (
        set((ROOT / "examples").glob("*.*")) == shipped and "warning" not in done.stderr and Path("demo.png").exists()
    )
    assert said["verified"] and 0.9 < said["sum_rate"] / said["ideal_sum_rate"] < 1
    for user, promised in said["untuned"]["promised"].items():
        flawed, tuned = (said[key]["measured"][user] for key in ("untuned", "tuned"))
        assert flawed < 0.6 * promised < 0.9 * promised < tuned
        assert tuned == pytest.approx(said["tuned"]["promised"][user], rel=0.04)


def test_every_step_agrees_on_the_rate():
    write_bench(**TWO_BOARDS)
    ideal = run_json("design", "bench.toml", "-o", "ideal.json")
    assert {"sum_rate", "user_rates", "iterations", "seconds"} <= set(ideal)
    assert run_json("evaluate", "bench.toml", "ideal.json")["sum_rate"] == pytest.approx(ideal["sum_rate"], rel=1e-12)
    compiled = run_json("compile", "bench.toml", "--settings", "ideal.json", "--rounding", "aware", "-o", "image.json")
    assert compiled["ideal_sum_rate"] == pytest.approx(ideal["sum_rate"])
    run("verify", "bench.toml", "image.json", status=1)
    assert "MEM:COMM" in run("push", "bench.toml", "image.json", "--trace").stderr
    run("verify", "bench.toml", "image.json")
    run("read", "bench.toml", "-o", "read.json")
    for image in ("image.json", "read.json"):
        run("decode", "bench.toml", image, "-o", "decoded.json")
        for source in (image, "decoded.json"):
            result = run_json("evaluate", "bench.toml", source)
            assert result["sum_rate"] == pytest.approx(compiled["sum_rate"], rel=1e-8) and result["power_w"] <= 0.1


def test_the_same_input_gives_the_same_bytes():
    write_bench(base=example("paper"), surface={"board": "star-coarse"})
    run("compile", "bench.toml", "-o", "here.json")
    subprocess.run([*RISCTL, "compile", "bench.toml", "-o", "there.json"], check=True, capture_output=True)
    assert Path("here.json").read_bytes() == Path("there.json").read_bytes()


def test_an_array_without_a_board_stays_ideal_and_is_not_driven():
    made = bench(bs={"antennas": 8}, surface=TWO_BOARDS["surface"])
    applied = risctl.apply(made)
    assert list(applied.outcomes) == ["ris"]
    assert risctl.evaluate(made, risctl.read(made)).sum_rate == pytest.approx(applied.sum_rate)


def test_verify_names_the_field_that_differs():
    made = bench(**TWO_BOARDS)
    image = risctl.apply(made).image
    codes = image.coded(made, "ris").codes
    codes[6][3] += 1
    risctl.Image.of(made, image.registers | {"ris": made.mounts["ris"].layout.pack(codes)}).save("other.json")
    differences = run_json("verify", "bench.toml", "other.json", status=1)["differences"]
    assert differences == {"bs": [], "ris": [f"transmit_delay[1, 1] is {codes[6][3] - 1}, not {codes[6][3]}"]}


def test_a_delay_out_of_range_says_how_much_is_needed():
    board = write_map({"controls": "phase", "bits": 6}, {"controls": "delay", "bits": 3, "step": "2 ps"})
    made = bench(
        band={"bandwidth": "8 GHz"},
        user={"position": [-1.2, -0.8, 0]},
        surface={"elements": [2, 32], "subsurfaces": [1, 8], "board": board},
    )
    needed = np.ptp(risctl.design(made).settings.to_dict()["surfaces"]["ris"]["reflect"]["delay_s"])
    error = run("compile", "bench.toml", "-o", "image.json", status=2).stderr
    assert (
        f"needs delays up to {np.ceil(needed * 1e12):.0f} ps, but map test reaches 14 ps" in error
        and "--allow-clipping" in error
    )
    assert not Path("image.json").exists()
    result = run("compile", "bench.toml", "-o", "image.json", "--allow-clipping", "--json")
    rates = json.loads(result.stdout)
    assert f"falls by {100 * (1 - rates['sum_rate'] / rates['ideal_sum_rate']):.1f} %" in result.stderr


def test_cells_that_settings_cannot_express_are_said_so():
    write_bench(band={"center": "11 GHz", "bandwidth": "1 GHz"}, surface={"board": "varactor"})
    compiled = run_json("compile", "bench.toml", "-o", "image.json")
    assert "evaluate the image" in run("decode", "bench.toml", "image.json", "-o", "settings.json").stderr
    assert run_json("evaluate", "bench.toml", "image.json")["sum_rate"] == compiled["sum_rate"]


def test_named_parts_make_a_base_station():
    made = bench(bs={"antennas": 16, "delays_per_chain": 4, "board": "bs-adar", "address": "mock"})
    applied = risctl.apply(made)
    assert applied.sum_rate > 0.999 * applied.ideal_sum_rate and risctl.verify(made, applied.image).ok


def test_the_papers_method_and_cvxpy_from_the_command_line():
    write_bench(user=[*SMALL["user"], BEHIND])
    fast, convex = (
        run_json("design", "bench.toml", "--method", "paper", "--solver", solver) for solver in ("fast", "cvxpy")
    )
    assert fast["sum_rate"] == pytest.approx(convex["sum_rate"], rel=1e-3)
    assert (
        "--method joint" in run("design", "bench.toml", "--method", "paper", "--objective", "max-min", status=2).stderr
    )


def test_exports_of_an_image():
    field = {"controls": "phase", "bits": 5, "name": "=SUM(A1)", "stride": 12}
    board = write_map(field, registers={"word_bits": 12, "byte_order": "big", "origin": 0x10})
    write_bench(surface={"board": board, "name": "@é"})
    run("compile", "bench.toml", "-o", "image.json", "--csv", "elements.csv")
    data = risctl.load_image("image.json").registers["@é"]
    words = np.frombuffer(data, ">u2").tolist()
    for name in ("a.hex", "a.bin", "a.mem"):
        run("export", "bench.toml", "image.json", "-o", name)
    assert Path("a.bin").read_bytes() == IntelHex("a.hex").gets(0x20, len(data)) == data
    assert Path("a.mem").read_text().split("\n")[1:-1] == ["@10", *(f"{word:03X}" for word in words)]
    rows = rows_of("elements.csv")
    assert [(int(r["code"]), float(r["value"]), int(r["address"], 16)) for r in rows] == [
        (w, w * 11.25, 16 + n) for n, w in enumerate(words)
    ]
    assert (rows[7]["board"], rows[7]["field"], rows[7]["row"], rows[7]["col"]) == ("'@é", "'=SUM(A1)", "1", "1")


def test_settings_export_to_numpy_and_matlab():
    settings = risctl.design(bench(surface={"name": "façade sud"})).settings
    settings.save("s.npz")
    settings.save("s.mat")
    expected, matlab = settings.to_dict(), loadmat("s.mat", simplify_cells=True)
    phase = expected["surfaces"]["façade sud"]["reflect"]["phase2_rad"]
    with np.load("s.npz", allow_pickle=False) as arrays:
        assert np.array_equal(arrays["surfaces.façade sud.reflect.phase2_rad"], phase) and np.array_equal(
            arrays["precoder"], expected["precoder"]
        )
    assert matlab["surfaces"]["name"] == "façade sud" and np.array_equal(
        matlab["surfaces"]["reflect"]["phase2_rad"], phase
    )


def test_names_are_not_markup_in_the_terminal():
    write_bench(user={"name": "[/bold] :smile:"})
    assert "[/bold] :smile:" in run("design", "bench.toml").stdout


@posix_only
@pytest.mark.parametrize(("via", "start"), [("serial", "/dev/"), ("visa", "TCPIP::127.0.0.1::")])
def test_mock_serves_another_process_until_stopped(via, start):
    Path("lab").mkdir()
    board = write_map({"controls": "phase", "bits": 3}, path="lab/map.toml")
    write_bench("lab/bench.toml", document(bs=TWO_BOARDS["bs"]), surface={"board": Path(board).name})
    command = [
        *RISCTL,
        "mock",
        "lab/bench.toml",
        "--via",
        via,
        "-o",
        "live.toml",
        "--json",
        "--fault",
        "corrupt=5%",
        "--fault",
        "ris:boot-text",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            assert all(address.startswith(start) for address in json.loads(server.stdout.readline())["boards"].values())
            run("apply", "live.toml", "-o", "image.json")
            run("verify", "live.toml", "image.json")
            levels = run_json("measure", "live.toml", "-o", "now.csv")
            assert levels["measured"] == pytest.approx(levels["predicted"], abs=0.01)
        finally:
            server.send_signal(signal.SIGINT)
    assert server.returncode == 0


@pytest.mark.parametrize(("side", "user"), [("reflect", SMALL["user"][0]), ("transmit", BEHIND)])
def test_steer_gives_the_beam_that_a_bench_would(side, user):
    made = bench(
        band={"bandwidth": 0, "subcarriers": 1},
        link={"wavefront": "spherical"},
        user=[user],
        surface={"elements": [12, 12], "board": "star-fine"},
    )

    def direction(x, y, z):
        azimuth, elevation = np.degrees([np.arctan2(x, abs(y)), np.arctan2(z, np.hypot(x, y))])
        return f"{azimuth},{elevation},{np.linalg.norm([x, y, z])}m"

    ends = ["--from", direction(*SMALL["bs"]["position"]), "--to", direction(*user["position"]), "--side", side]
    result = run_json(
        "steer",
        "--board",
        "star-fine",
        "--elements",
        "12x12",
        "--freq",
        "28GHz",
        *ends,
        "--address",
        "mock",
        "-o",
        "beam.json",
    )
    assert -0.01 < result["gain_db"] <= 0 and result["boards"]["surface"]["state"] == "verified"
    beam = risctl.Image.of(made, {"ris": risctl.load_image("beam.json").registers["surface"]})
    assert risctl.evaluate(made, beam).sum_rate == pytest.approx(risctl.design(made).sum_rate, rel=1e-3)


def test_maps_commands():
    assert "star-coarse" in run("maps", "list").stdout
    write_bench(**TWO_BOARDS)
    shown = run_json("maps", "show", "ris", "--bench", "bench.toml")
    assert shown["map_id"] == run_json("maps", "check", "star-coarse", "--elements", "4x6", "--delays", "2x2")["map_id"]
    assert [field["registers"] for field in shown["fields"][:2]] == ["0x0000-0x0005", "0x0006-0x000B"]


def test_ports_looks_for_visa_only_on_request(monkeypatch):
    monkeypatch.setattr("drivers.links.visa.visa_resources", lambda: ["GPIB0::16::INSTR"])
    assert (
        "GPIB0::16::INSTR" not in run_json("ports")["ports"]
        and "GPIB0::16::INSTR" in run_json("ports", "--visa")["ports"]
    )


def test_a_failure_is_one_json_object_too():
    assert "cannot read" in run_json("design", "missing.toml", status=2)["error"]
