"""Programs, scripts and images made for a release keep working."""

import json
import tomllib

import pytest

import risctl
from tests import interface
from tests.support import DATA, document

RECORDS = [json.loads(path.read_text()) for path in sorted(DATA.glob("v*/interface.json"))]
EXAMPLES = DATA / "v1" / "examples"
NEW_DEFAULTS = [
    ["rounding", "'aware'", "None"],
    ["wavefront", "'planar'", "'spherical'"],
    ["element", "'isotropic'", "'aperture'"],
]
"""Each has its upgrade step in CHANGELOG.md."""
PASSED_ON = {
    "risctl.tune_all": {"power_only", "readings", "seed", "progress", "resume", "check_lag", "trust_wiring"},
}
"""The keywords that a released function took as `**choices`, and that it now names."""


def released(part):
    return [(key.partition(": ")[2], value) for r in RECORDS for key, value in r.items() if key.startswith(part)]


def test_every_released_call_still_binds():
    now = interface.signatures()
    for name, parameters in released("signatures"):
        if parameters is None:
            assert name in now
            continue
        present = {p[0]: (place, *p[1:]) for place, p in enumerate(now[name])}
        for place, (key, kind, default) in enumerate(parameters):
            if kind == "VAR_KEYWORD":  # its keywords may since have been spelt out
                present.pop(key, None)
                continue
            if kind == "VAR_KEYWORD" and key not in present:
                assert PASSED_ON[name] <= present.keys()
                continue
            new_place, new_kind, new_default = present.pop(key)
            assert new_kind == kind and (kind == "KEYWORD_ONLY" or new_place == place), (name, key)
            assert default in (None, new_default) or [key, default, new_default] in NEW_DEFAULTS, (name, key)
        assert all(default is not None for _, _, default in present.values()), f"{name} has a new required argument"


def test_every_released_flag_is_still_taken():
    now = interface.flags()
    for command, options in released("flags"):
        for option, then in options.items():
            assert set(then["choices"]) <= set(now[command][option]["choices"]), (command, option)
        required = {option for option, rule in now[command].items() if rule["required"]}
        assert required <= {option for option, rule in options.items() if rule["required"]}, command


def test_every_released_json_key_is_still_printed():
    now = interface.json_keys()
    for line, keys in released("json_keys"):
        assert set(keys) <= set(now[line]), line


@pytest.mark.parametrize("name", ["starter", "lab-5ghz", "paper", "large"])
def test_the_released_examples_images_keep_their_bytes_and_rates(name):
    tables = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    tables["link"].setdefault("wavefront", "planar")  # the upgrade step of CHANGELOG.md
    bench, image = (
        risctl.make_bench(document(tables, surface={"element": "isotropic"})),
        risctl.load_image(EXAMPLES / f"{name}.image.json"),
    )
    expected = json.loads((EXAMPLES / "expected.json").read_text())[name]
    assert risctl.evaluate(bench, image).sum_rate == pytest.approx(expected["sum_rate"], rel=1e-9)
    again = risctl.compile_image(bench, risctl.decode(bench, image), rounding="nearest").image
    assert {board: again.boards[board].section()["crc32"] for board in bench.boards} == expected["nearest_crc32"]
