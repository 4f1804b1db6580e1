"""An output replaces only an earlier output of the same kind, unless it is forced."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import risctl
from risctl.parsing.kinds import kind_of
from tests.support import run, write_bench

LAB = {"surface": {"board": "star-1bit", "address": "mock"}, "instrument": {"address": "mock"}}
COMMANDS = [
    "design bench.toml -o out.mat",
    "design bench.toml -o out.npz",
    "compile bench.toml -o out.json",
    "compile bench.toml -o image.json --csv out.csv",
    "apply bench.toml -o out.db",
    "export bench.toml image.json -o out.bin",
    "export bench.toml image.json -o out.hex",
    "export bench.toml image.json -o out.mem",
    "predict bench.toml book.json -o out.csv",
    "predict bench.toml book.json -o out.mat",
    "measure bench.toml -o out.csv",
    "measure bench.toml -o out.s2p",
    "measure bench.toml --plot out.svg",
    "show bench.toml -o out.pdf",
    "maps export star-1bit --elements 4x4 -o out.h",
    "maps export star-1bit --elements 4x4 -o out.md",
    "maps export star-1bit --elements 4x4 -o out.rdl",
]


@pytest.fixture(autouse=True)
def _lab(_own_folders):
    run("compile", write_bench(**LAB), "-o", "image.json")
    run("codebook", "bench.toml", "--azimuth", "0:20:20", "-o", "book.json")


@pytest.mark.parametrize("line", COMMANDS)
def test_a_users_file_is_replaced_only_by_force_and_the_command_can_be_run_again(line):
    path = Path(line.split()[-1])
    path.write_text("my notes\n")
    assert "--force" in run(*line.split(), status=2).stderr and path.read_text() == "my notes\n"
    run(*line.split(), "--force")
    assert path.read_bytes() != b"my notes\n"
    run(*line.split())


def test_one_kind_of_output_does_not_replace_another():
    run("measure", "bench.toml", "--codebook", "book.json", "-o", "readings.csv")
    run("show", "bench.toml", "-o", "img.png")
    write_bench("other.toml")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    run("predict", "bench.toml", "book.json", "-o", "readings.csv", status=2)
    run("compile", "bench.toml", "-o", "other.toml", status=2)
    run("compile", "bench.toml", "-o", "book.json", status=2)
    run("apply", "bench.toml", "-o", "bench.logbook.db", "--force", status=2)
    assert "img.png" in run("measure", "bench.toml", "-o", "img.csv", status=2).stderr
    assert before == {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    run("measure", "bench.toml", "-o", "readings.csv")


def test_settings_to_which_the_user_has_added_a_variable_are_the_users():
    settings = risctl.design(risctl.load_bench("bench.toml")).settings
    settings.save("work.mat")
    savemat("work.mat", {k: v for k, v in loadmat("work.mat").items() if k[0] != "_"} | {"mine": np.ones(3)})
    with pytest.raises(risctl.InputError, match="would be lost"):
        settings.save("work.mat")
    with risctl.force():
        settings.save("work.mat")
    with Path("work.mat").open("rb") as file:
        assert kind_of(file, ".mat") == "settings"
