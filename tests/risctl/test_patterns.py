"""Patterns files as labs keep them, and their prediction."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import risctl
from risctl.planning.path import MeasuredPath
from sim.channel.model import exact_channel
from tests.support import (
    BEHIND,
    DATA,
    OPEN_SOURCE_RIS,
    TWO_BOARDS,
    bench,
    document,
    random_image,
    run,
    run_json,
    write_map,
)

LAB = document(**OPEN_SOURCE_RIS, instrument={"address": "mock"})
HEX = [part * 16 for part in ("9F76", "4164", "BDE5")]
CODES = np.unpackbits(np.frombuffer(bytes.fromhex("".join(HEX)), np.uint8)).reshape(3, 16, 16)


def loaded(path, **choices):
    return [entry["ris"].hex().upper() for entry in risctl.load_patterns(path, bench(LAB), **choices).registers()]


@pytest.mark.parametrize("name", ["book.csv", "book.json", "log.csv"])
def test_labs_files_are_taken_wherever_a_codebook_is(name):
    path = DATA / "field" / "patterns" / name
    assert loaded(path) == HEX
    measured = run_json("measure", "bench.toml", "--codebook", path)["measured"]
    assert measured == pytest.approx(run_json("predict", "bench.toml", path)["s_db"], abs=1e-4) and len(measured) == 3
    assert run_json("play", "bench.toml", path, "--dwell", "1ms")["steps"] == 3
    assert run_json("codebook", "bench.toml", "--load", path, "--dwell", "1ms")["entries"] == 3


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(HEX),
        "# mine\nMy beams\n\n" + "\r\n".join(f"0x{h.lower()}" for h in HEX),
        "".join(f"{n} {h} 5.5e9\n" for n, h in enumerate(HEX)),
        "note,pattern.ris\n" + "".join(f'"a, b",{h}\n' for h in HEX),
        json.dumps(HEX),
        json.dumps({"left": HEX[0], "up": HEX[1], "right": HEX[2]}),
        json.dumps({"title": "x", "beams": {str(n): {"hex": h} for n, h in enumerate(HEX)}}),
    ],
)
def test_other_layouts(text):
    Path("list.txt").write_text(text)
    assert loaded("list.txt") == HEX


@pytest.mark.parametrize("line", [0, 2])
@pytest.mark.parametrize("wrong", [HEX[0][:-2], HEX[0] + "0", "G" + HEX[0][1:]])
def test_a_wrong_pattern_is_refused_with_its_line_before_any_write(line, wrong):
    made = bench(LAB)
    Path("list.csv").write_text("".join(f"{n};{wrong if n == line else h}\n" for n, h in enumerate(HEX)))
    assert f"list.csv, line {line + 1}" in run("measure", "bench.toml", "--codebook", "list.csv", status=2).stderr
    assert not risctl.runs(made)


def test_an_unknown_code_is_refused_with_its_place():
    made = bench(
        surface={"elements": [2, 2], "board": write_map({"controls": "phase", "bits": 2, "values": [0, 120, 240]})}
    )
    Path("list.txt").write_text("12\n1c\n")
    with pytest.raises(risctl.InputError, match=r"line 2: reflect_phase\[0, 1\] holds 3"):
        risctl.predict(made, "list.txt")
    with pytest.raises(risctl.InputError, match=r"codes\[1\]\[1\]\[0\] is 3"):
        risctl.predict(made, [[[0, 1], [2, 0]], [[0, 1], [3, 0]]])


def test_states_that_count_from_1_are_inferred_openly_or_asked_for(caplog):
    np.save("codes.npy", CODES)
    assert loaded("codes.npy") == HEX and not caplog.text
    savemat("codes.mat", {"beams": np.insert(CODES + 1.0, 1, 0, axis=0)})
    assert loaded("codes.mat") == HEX and "count from 1" in caplog.text and "patterns 1" in caplog.text
    savemat("ones.mat", {"beams": np.ones((2, 16, 16))})
    with pytest.raises(risctl.InputError, match="from 0 or from 1"):
        loaded("ones.mat")
    assert loaded("ones.mat", first_code=1) == ["0" * 64] * 2


@pytest.mark.parametrize(
    "changes",
    [
        OPEN_SOURCE_RIS | {"band": {"center": "5.7 GHz", "bandwidth": "200 MHz"}},
        TWO_BOARDS,
        TWO_BOARDS | {"user": [BEHIND | {"direct": "20 dB"}], "link": {"wavefront": "spherical"}},
        {"surface": {"subsurfaces": [2, 2], "feed": "combined", "board": "star-fine"}},
        {"surface": {"board": "star-coupled"}, "bs": {"antennas": 4}},
    ],
)
def test_many_predictions_equal_the_exact_channel_of_each(changes):
    made = bench(**changes)
    images = [random_image(made, seed // 2 * 2 if seed < 2 else seed) for seed in range(4)]
    each = [image.codes(made) for image in images]
    codes = {name: {key: [one[name][key] for one in each] for key in fields} for name, fields in each[0].items()}
    path = MeasuredPath.of(made)
    exact = [exact_channel(made.scene, path.responses(image.registers)).gain[:, 0, 0] for image in images]
    assert risctl.predict(made, codes).values == pytest.approx(np.array(exact) * made.scene.noise_w**0.5, rel=1e-9)


def test_a_prediction_is_the_product_of_states_and_paths():
    made = bench(surface={"board": write_map({"controls": "phase", "bits": 2})})
    channel, codes = risctl.channel(made), np.random.default_rng(0).integers(4, size=(3000, 4, 6))
    plain = (1j**codes).reshape(3000, -1) @ (channel.outgoing["ris"][:, 0] * channel.incoming["ris"][..., 0]).T
    predicted = risctl.predict(made, codes)
    assert predicted.values == pytest.approx(plain, rel=1e-7)
    assert predicted.power_dbm == pytest.approx(20 + 10 * np.log10(np.mean(abs(plain) ** 2, axis=1)))
