"""Surfaces from several boards, boards on a bus, and control by column or row."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import risctl
from tests.support import QUICK, bench, random_image, run, run_json, write_map

BYTE = {"name": "p", "controls": "phase", "bits": 8}
ONE_TONE = {"bandwidth": 0, "subcarriers": 1}


def test_each_tile_gets_its_block_in_its_own_orientation(mock_lab):
    tiles = [[{"address": "mock", "rotation": turn} for turn in row] for row in ((0, 90), (180, -90))]
    made = bench(surface={"elements": [4, 4], "board": write_map(BYTE, layout={"dead": [[0, 0]]}), "tiles": tiles})
    image = risctl.make_image(made, {"ris": {"p": np.arange(16).reshape(4, 4)}})
    # A board that is turned clockwise by 90° has its first element at the top right, and its first row runs down.
    assert list(image.registers["ris"]) == [0, 1, 4, 5, 3, 7, 2, 6, 13, 12, 9, 8, 14, 10, 15, 11]
    assert np.flatnonzero(made.hardware("ris").gain[0] == 0).tolist() == [0, 3, 13, 14]
    assert list(risctl.push(made, image)) == ["ris[0,0]", "ris[0,1]", "ris[1,0]", "ris[1,1]"]
    assert risctl.read(made).registers == image.registers
    risctl.export_image(made, image, "tile.bin", "ris[0,1]")
    assert list(Path("tile.bin").read_bytes()) == [3, 7, 2, 6]


def test_a_tiled_surface_designs_as_a_whole_one_does_and_is_pushed_as_one(mock_lab):
    whole = {"elements": [4, 8], "subsurfaces": [2, 2], "board": "star-fine", "port": QUICK}
    rate = risctl.compile_image(bench(surface=whole)).sum_rate
    made = bench(surface=whole | {"tiles": [["mock", {"address": "mock", "serial": "B", "rotation": 180}]]})
    lab = mock_lab(made, "serial")
    applied = risctl.apply(lab.bench)
    assert applied.sum_rate == pytest.approx(rate) and lab.registers == applied.image.registers
    lab.save("live.toml")
    run("measure", "live.toml", "-o", "now.csv")
    risctl.play(lab.bench, risctl.codebook(made, [0, 20]), 0)
    lab.inject("ris[0,1]", risctl.Faults(wrong_board=True))
    with pytest.raises(risctl.PushFailed, match=r"ris\[0,1\]"):
        risctl.push(lab.bench, random_image(made))
    assert lab.registers == applied.image.registers


@pytest.mark.parametrize("via", ["mock", "serial"])
def test_boards_on_a_bus_are_told_apart_by_their_nodes(mock_lab, via):
    command = {
        "per": "frame",
        "write": "{node} 10 {bytes} {crc16-modbus:u16le}",
        "read": "{node} 03 {crc16-modbus:u16le}",
    }
    command["reply"] = "{node} 03 {bytes} {crc16-modbus:u16le}"
    board = write_map(BYTE, protocol={"name": "binary", "ack": "{node} 06", "command": [command]})
    surface = {"board": board, "port": QUICK, "tiles": [[{"address": "/dev/bus", "node": n} for n in (1, 2, 7)]]}
    lab = mock_lab(bench(surface=surface), via)
    first, second = random_image(lab.bench, 1), random_image(lab.bench, 2)
    risctl.push(lab.bench, first)
    assert lab.registers == first.registers
    lab.inject("ris[0,2]", risctl.Faults(stuck_bit=0, stuck_level=1 - second.registers["ris"][16] % 2))
    with pytest.raises(risctl.PushFailed):
        risctl.push(lab.bench, second)
    assert lab.registers["ris"][:16] == first.registers["ris"][:16]
    with pytest.raises(risctl.InputError, match="is also that of"):
        bench(surface=surface | {"tiles": [[{"address": "/dev/bus", "node": 1}] * 2]})


@pytest.mark.parametrize("per", ["column", "row"])
@pytest.mark.parametrize("seed", range(4))
def test_the_best_pattern_of_columns_or_rows_is_found(per, seed):
    place = np.random.default_rng(seed).uniform([-0.3, -0.4, -0.3], [0.3, -0.1, 0.3]).tolist()
    surface = {"elements": [8, 9], "board": write_map(BYTE | {"bits": 1, "per": per})}
    made = bench(band=ONE_TONE, link={"wavefront": "spherical"}, surface=surface, user={"position": place})
    links = risctl.channel(made)
    sums = (links.outgoing["ris"][0, 0] * links.incoming["ris"][0, :, 0]).reshape(8, 9).sum(int(per == "row"))
    best = np.abs(np.array(list(itertools.product((1, -1), repeat=len(sums)))) @ sums).max()
    assert risctl.design(made).received_dbm["front"] == pytest.approx(20 + 20 * np.log10(np.abs(sums).sum()), abs=0.01)
    assert risctl.compile_image(made).received_dbm["front"] == pytest.approx(20 + 20 * np.log10(best), abs=0.02)


def test_loss_shows_what_the_tie_costs():
    bench(surface={"elements": [8, 8], "board": write_map(BYTE | {"per": "column"})}, user={"position": [1, -2, 0.8]})
    found = run_json("loss", "bench.toml")
    assert found["causes"]["control by column or row"] == pytest.approx(found["loss"], abs=1e-3) and found["loss"] > 0.1
