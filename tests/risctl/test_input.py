"""Files as people really save them, and mistakes as they really make them."""

import json
import tracemalloc
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import risctl
from drivers import storage
from risctl.parsing.units import quantity, stepped
from tests.support import BEHIND, SMALL, TWO_BOARDS, bench, document, run, write_bench, write_map

ENCODINGS = pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])


def resave(path, encoding):
    Path(path).write_bytes(Path(path).read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))


@pytest.mark.parametrize(
    ("kind", "value", "spellings"),
    [
        (
            "frequency",
            1e11,
            [
                "100GHz",
                "1e11",
                "100 ghz",
                "0.1 THz",
                "100\u00a0GHz",
                "100,000,000,000",
                "100 000 MHz",
                10**11,
                "100 gigahertz",
            ],
        ),
        ("frequency", 5.53e9, ["5,53 GHz", "5530 MHZ", "5.53E+09 Hz"]),
        ("power", 10**-11.5, ["−85 dBm", "-85dbm", "–115 dBW", "- 85 dBm"]),
        ("power", 0.01, ["10 mW", "10 dBm", ".01 W", "10 milliwatts"]),
        ("length", 0.013, ["13mm", "1.3 cm", "13000 µm", "13000 um", "13 millimetres"]),
        ("time", 5e-13, ["0.5 ps", "500 fs"]),
        ("angle", np.pi, ["180°", "180 deg", "180 degrees"]),
        ("absorption", 0.002, ["0.002 1/m", "2 /km", "0.002 m^-1"]),
        ("share", 0.05, ["5%", "5 %", 0.05]),
    ],
)
def test_usual_spellings(kind, value, spellings):
    assert [quantity(text, kind) for text in spellings] == pytest.approx([value] * len(spellings), rel=1e-12, abs=0)


@given(st.text() | st.from_regex(r"[-+ ]?[0-9.,e_ ]{0,12}(dBm|mW|W)?", fullmatch=True) | st.floats())
def test_any_text_is_a_finite_number_or_an_input_error(text):
    try:
        assert np.isfinite(quantity(text, "power"))
    except risctl.InputError as error:
        assert error.hint


def test_ranges_include_both_ends():
    assert stepped("-0.3:0.3:0.3") == ["-0.3", "0", "0.3"] and stepped("0dBm:10dBm:5dB") == ["0 dBm", "5 dBm", "10 dBm"]


@ENCODINGS
def test_encodings_and_line_ends_change_nothing(encoding):
    board = write_map(
        {"controls": "phase", "bits": 1, "values": ["0°", "170°"], "name": "état"}, path="ma carte é.toml"
    )
    clean = bench(surface={"name": "façade sud", "board": board}, user={"name": "Zoë"})
    risctl.design(clean).settings.save("settings.json")
    compiled = risctl.compile_image(clean, risctl.load_settings("settings.json", clean))
    compiled.image.save("image.json")
    for path in ("bench.toml", board, "settings.json", "image.json"):
        resave(path, encoding)
    again = risctl.load_bench("bench.toml")
    assert (
        risctl.compile_image(again, risctl.load_settings("settings.json", again)).image.registers
        == compiled.image.registers
    )
    assert risctl.evaluate(again, risctl.load_image("image.json")).user_rates == {"Zoë": compiled.sum_rate}


def test_decomposed_accents_are_the_same_name():
    assert bench(user={"name": unicodedata.normalize("NFD", "Zoë")}).users == ["Zoë"]


TWICE = [
    SMALL["surface"][0] | {"name": name, "board": "star-1bit", "address": address}
    for name, address in (("a", "socket://localhost:9"), ("b", "TCPIP0::127.0.0.1::9::SOCKET"))
]


@pytest.mark.parametrize(
    ("changes", "words", "remedy"),
    [
        ({"band": {"center": 100}}, "band.center", '"100 GHz"'),
        ({"band": {"bandwidth": 10}}, "band.bandwidth", "unit"),
        ({"band": {"bandwidth": "100 GHz"}}, "0 Hz", "units"),
        ({"band": {"center": "1,234 GHz"}}, "decimals or thousands", "point"),
        ({"band": {"center": None, "centre": "28 GHz"}}, "band.centre", "did you mean 'center'"),
        ({"band": {"subcarriers": 2.5}}, "band.subcarriers", "decimals"),
        ({"band": {"subcarriers": True}}, "band.subcarriers", "number"),
        ({"band": {"wavefront": "planar"}}, "band.wavefront", "[link]"),
        ({"link": {"power": "10 MW"}}, "ambiguous", "mW"),
        ({"link": {"noise": -85}}, "link.noise", "dBm"),
        ({"link": {"power": "3 GHz"}}, "not a unit of power", "dBm"),
        ({"link": {"power": None}}, "link.power is missing", "add"),
        ({"link": {"wavefront": "flat"}}, "link.wavefront", "planar"),
        ({"link": {"absorption": 1e4}}, "no signal", "absorption"),
        ({"user": {"position": [1, float("nan"), 0]}}, "user[front].position[2]", "NaN"),
        ({"user": {"position": [1, 2]}}, "user[front].position", "add"),
        ({"user": {"position": [1, 0, 0]}}, "plane of the surface ris", "move"),
        ({"user": {"position": [0, 0, 0]}}, "on top of", "move"),
        ({"user": {"weight": 0}}, "weight 0", "above 0"),
        ({"user": SMALL["user"] * 2}, "already taken", "own name"),
        (
            {"user": [BEHIND], "surface": {"board": "varactor"}, "band": {"center": "11 GHz", "bandwidth": 0}},
            "do not serve",
            "both sides",
        ),
        ({"bs": {"position": [0, 3, 0]}}, "bs.position is behind", "normal"),
        ({"bs": {"antennas": 6, "delays_per_chain": 4}}, "does not divide", "divides"),
        ({"surface": {"subsurfaces": [3, 3]}}, "do not divide", "divide"),
        ({"surface": {"normal": [0, 0, 1]}}, "parallel", "up"),
        ({"surface": {"normal": [0, 0, 0]}}, "no direction", "not zero"),
        ({"surface": {"pitch": [13, 20]}}, "metres", "13 mm"),
        ({"surface": {"name": "bs"}}, "already taken", "base station"),
        ({"surface": {"board": "star-fien"}}, "no map", "star-fine"),
        ({"surface": {"board": "maps\boards.toml"}}, "backslashes", "forward slashes"),
        ({"surface": {"board": "star-coupled", "subsurfaces": [2, 2]}}, "no delay lines", "remove"),
        ({"surface": {"address": "COM3"}}, "no board", "board"),
        ({"surface": {"board": "star-1bit", "address": "spy://COM3?file=x"}}, "not supported", "socket://"),
        ({"surface": {"board": "star-1bit", "address": "TCPIP::host::port::SOCKET"}}, "port", "VISA"),
        ({"surface": TWICE}, "also that of surface[a]", "own address"),
        ({"instrument": {"user": "frnt"}}, "instrument.user", "front"),
        ({"instrument": {"parameter": "S21';*RST"}}, "instrument.parameter", "S21"),
        ({"instrument": {"query": "READ?\n*RST"}}, "instrument.query", "READ?"),
        ({"virtual": {"phase_error": 60}}, "degrees or radians", "60 deg"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(changes, words, remedy):
    message, hint = run("design", write_bench(**changes), status=2).stderr.splitlines()
    assert message.startswith("error: bench.toml: ") and words in message and remedy in hint


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (r'board = "C:\Users\me\map.toml"', "forward slashes"),
        ("name = “x”", "straight quotes"),
        ("center = 100 GHz", "in quotes"),
    ],
)
def test_broken_toml_names_the_line_and_the_cause(line, remedy):
    Path("bench.toml").write_text(f"\n{line}\n", encoding="utf-8")
    error = run("design", "bench.toml", status=2).stderr
    assert "line 2" in error and remedy in error


@pytest.mark.parametrize(
    "changes",
    [
        {"surface": {"elements": [10**6, 10**6]}},
        {"band": {"subcarriers": 10**9}},
        {"bs": {"antennas": 10**8}},
        {"surface": {"elements": [512, 512]}, "bs": {"antennas": 8192}, "link": {"wavefront": "spherical"}},
    ],
)
def test_sizes_past_the_limits_are_refused_before_memory_is_taken(changes):
    bench()
    tracemalloc.start()
    with pytest.raises(risctl.InputError, match="past the limit"):
        bench(**changes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


def test_the_limits_lie_above_real_benches():
    made = bench(
        band={"subcarriers": 4096}, surface={"elements": [256, 256], "subsurfaces": [8, 8], "board": "star-fine"}
    )
    assert made.mounts["ris"].layout.size == (256 * 256 * 30 + 64 * 20) // 8


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda d: d["surfaces"]["ris"]["reflect"]["amplitude"][1].__setitem__(2, float("nan")),
            "amplitude[1][2] is NaN",
        ),
        (lambda d: d["surfaces"]["ris"]["reflect"]["amplitude"].pop(), "has the shape [3, 6]"),
        (lambda d: d["surfaces"]["ris"]["reflect"].update(phase_1_rad=0), "phase1_rad"),
        (lambda d: d["bs"].update(phase_rad="x"), "bs.phase_rad"),
        (lambda d: d.pop("precoder"), "precoder"),
        (lambda d: d.update(format="risctl-settings/2"), "upgrade"),
    ],
)
def test_bad_settings(spoil, words):
    run("design", write_bench(), "-o", "settings.json")
    settings = json.loads(Path("settings.json").read_text())
    spoil(settings)
    Path("settings.json").write_text(json.dumps(settings))
    error = run("evaluate", "bench.toml", "settings.json", status=2).stderr
    assert "settings.json" in error and words in error


def test_an_image_for_another_map_or_a_damaged_one_touches_no_board():
    step = {"controls": "phase", "bits": 2, "step": 90}
    base = document(bs=TWO_BOARDS["bs"], surface={"board": write_map(step), "address": "mock"})
    run("compile", write_bench(base=base), "-o", "image.json")
    write_bench("other.toml", base, surface={"board": "star-1bit"})
    assert "another map" in run("push", "other.toml", "image.json", status=2).stderr
    text = Path("image.json").read_text()
    digits = json.loads(text)["boards"]["ris"]["registers"][0]
    Path("damaged.json").write_text(text.replace(digits, digits[::-1]))
    assert "crc32" in run("push", "bench.toml", "damaged.json", status=2).stderr
    write_map(step | {"step": 80})
    assert "another version" in run("push", "bench.toml", "image.json", status=2).stderr
    assert not any(b"".join(risctl.read(risctl.load_bench("bench.toml")).registers.values()))


def test_no_file_is_lost(monkeypatch):
    text = write_bench(**TWO_BOARDS).read_text()
    for command in (
        ["init"],
        ["design", "bench.toml", "-o"],
        ["apply", "bench.toml", "-o"],
        ["mock", "bench.toml", "-o"],
    ):
        run(*command, "bench.toml", status=2)
    run("apply", "bench.toml", "-o", "missing/image.json", status=2)
    assert Path("bench.toml").read_text() == text and not any(
        risctl.read(risctl.load_bench("bench.toml")).registers["ris"]
    )

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    Path("old.json").write_text("old")
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    assert "No space" in run("design", "bench.toml", "-o", "old.json", "--force", status=2).stderr
    assert Path("old.json").read_text() == "old" and not list(Path().glob("*.tmp"))
