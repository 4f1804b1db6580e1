"""The packages' boundaries, stored formats, the manual and the examples."""

import ast
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import risctl
from drivers.framing.frames import unframe
from risctl.cli import cli
from tests.interface import commands
from tests.support import DATA, RISCTL, ROOT, bench, run

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_an_import_inside_a_function_only_defers_a_heavy_library():
    heavy = {"matplotlib", "scipy", "skrf", "pyvisa", "rich", "jinja2", "joblib", "distributed", "intelhex", "aiohttp"}
    heavy |= {
        "chardet",
        "crccheck",
        "http",
        "ctypes",
        "filelock",
        "platformdirs",
        "serial",
        "zmq",
        "paho",
        "periphery",
        "pyftdi",
        "openpyxl",
        "risctl.lab.measuring.program",
        "risctl.bench.loading",
        "sim.optimise.convex",
        "drivers.links.visa",
        "risctl.console.server",
        "risctl",
    }
    for package in ("risctl", "sim", "drivers"):
        assert (ROOT / package / "py.typed").exists()
        for path in (ROOT / package).rglob("*.py"):
            functions = (n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.FunctionDef))
            for node in (node for function in functions for node in ast.walk(function)):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    module = getattr(node, "module", node.names[0].name)
                    library = module.split(".")[0] if "risctl." not in module else module
                    assert {library, module, f"{module}.{node.names[0].name}"} & heavy, f"{path}: {module}"


def test_the_help_groups_every_command_once_with_the_first_steps_on_top():
    listed = re.findall(r"^  ([a-z]+)  +[A-Z]", run("--help").stdout, re.MULTILINE)
    assert sorted(listed) == sorted(cli.commands) and listed[:2] == [
        "demo",
        "init",
    ]


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in risctl.__all__:
        assert getattr(risctl, name).__doc__ and f"`{name}`" in manual


def test_version_1_files_still_open():
    shutil.copytree(DATA / "v1", "v1")
    made, expected = risctl.load_bench("v1/bench.toml"), json.loads(Path("v1/expected.json").read_text())
    image = risctl.load_image("v1/image.json")
    assert list(made.calibration.arrays) == ["ris"]
    assert risctl.evaluate(made, image).sum_rate == pytest.approx(expected["image"], rel=1e-9)
    assert risctl.evaluate(made, risctl.load_settings("v1/settings.json", made)).sum_rate == pytest.approx(
        expected["settings"], rel=1e-9
    )
    risctl.push(made, image)
    risctl.play(made, risctl.load_codebook("v1/codebook.json"), 0)
    assert risctl.verify(made, image).ok
    for name, identity in expected["shipped_maps"].items():
        layout = risctl.check_map(name).layout
        assert f"{layout.map_id} {layout.digest}" == identity


def test_the_formats_of_the_second_release_still_open(caplog):
    shutil.copytree(DATA / "v2", "v2")
    made, expected = risctl.load_bench("v2/bench.toml"), json.loads(Path("v2/expected.json").read_text())
    entry, schedule = made.calibration.arrays["ris"], risctl.load_schedule("v2/schedule.json")
    assert entry.wiring.mirror_columns and made.hardware("ris").has_measured_room and "unconfirmed" in caplog.text
    assert risctl.evaluate(made, schedule.turns[0].image).sum_rate == pytest.approx(expected["turn"], rel=1e-9)
    risctl.play(made, schedule, 0.001)
    assert risctl.measure(made).values.shape == (1, 4)
    for name in ("channel.npz", "channel.mat"):
        tables = made.to_dict()
        tables["link"]["channel"] = f"v2/{name}"
        given = risctl.evaluate(risctl.make_bench(tables), schedule.turns[0].image)
        assert given.sum_rate == pytest.approx(expected["turn"], rel=1e-6)


def test_a_calibration_of_version_3_still_opens_whole():
    made, expected = (
        risctl.load_bench(DATA / "v3" / "fitted.toml"),
        json.loads((DATA / "v3" / "fitted.json").read_text()),
    )
    values = made.calibration.values
    assert {"coupling_by_offset", "states"} <= {term.name for term in values} and len(values.places) == 2
    for user, levels in expected["s_db"].items():
        assert risctl.predict(made, expected["codes"], user=user).s_db == pytest.approx(levels, abs=1e-6)


@pytest.mark.parametrize("version", ["v4", "v5"])
def test_a_calibration_with_readings_opens_whole_and_takes_more(version):
    shutil.copytree(DATA / version, "old")
    made, expected = risctl.load_bench("old/bench.toml"), json.loads(Path("old/expected.json").read_text())
    for user, (levels, deviations) in expected["users"].items():
        predicted = risctl.predict(made, expected["patterns"], user=user)
        assert predicted.s_db == pytest.approx(levels, abs=1e-6)
        assert predicted.uncertainty_db == pytest.approx(deviations, rel=0.2)
    assert len(risctl.tune(made, seed=1).bench.calibration.records) == len(made.calibration.records) + 1


def words_of(text, expected=False):
    """Without rules, times and registers, of which several are equally good. A decimal may be off by 0.1."""

    def word(found):
        if not re.fullmatch(r"[-+]?\d+\.\d+", found):
            return found
        return pytest.approx(float(found), abs=0.11) if expected else float(found)

    return list(map(word, re.sub(r"─+|[\dA-F]{16}|\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", " ", text).split()))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name)
def test_the_manuals_commands_run_and_print_what_it_shows(page):
    for block in blocks(page, "(?:toml|text|console|python)"):
        if named := re.match(r"# (add to )?(\S+\.\w+)\n", block):
            with Path(named[2]).open("a" if named[1] else "w", encoding="utf-8") as file:
                file.write(block)
            if named[2].endswith(".py"):
                runpy.run_path(named[2])
        for step in block.split("$ risctl ")[1:]:
            line, _, shown = step.partition("\n")
            printed = run(*shlex.split(line, comments=True)).stdout
            assert not shown or words_of(printed) == words_of(shown, expected=True)


def test_the_manuals_script_runs():
    Path("script.py").write_text("".join(blocks("docs/own-algorithm.md", "python")), encoding="utf-8")
    names = runpy.run_path("script.py")
    assert names["compiled"].sum_rate > 0.9 * risctl.design(names["bench"]).sum_rate


@pytest.mark.parametrize("protocol", blocks("docs/commands.md", "toml")[:2], ids=["text", "binary"])
def test_the_manuals_map_protocols_and_frames_are_right(protocol):
    Path("map.toml").write_text("\n".join([blocks("docs/maps.md", "toml")[0], protocol]), encoding="utf-8")
    made = bench(surface={"elements": [8, 8], "board": "map.toml", "address": "mock"})
    assert risctl.verify(made, risctl.apply(made).image).ok
    frames = re.findall(r"^@1A2B.*", (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert [unframe(line.encode())[0] for line in frames] == [0x1A2B] * 2


def test_the_fixture_works_as_the_manual_and_the_example_show():
    run("init", "bench.toml")
    Path("test_manual.py").write_text(blocks("docs/ci.md", "python")[0])
    shutil.copy(ROOT / "examples" / "test_my_lab.py", ".")
    assert "2 passed" in subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True).stdout


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists()
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "script", sorted(p for p in (ROOT / "examples").glob("*.py") if "test_" not in p.name), ids=lambda p: p.name
)
def test_an_example_runs_and_leaves_its_results(script):
    runpy.run_path(str(script))
    assert [path for path in Path().iterdir() if path.suffix in (".png", ".csv", ".html")]


def test_every_help_has_an_example_with_real_options():
    for path, command in commands():
        examples = run(*path, "--help").stdout.partition("Example:")[2]
        assert f"risctl {' '.join(path)}" in examples
        assert set(re.findall(r" (--?[a-z][\w-]*)", examples)) <= {option for p in command.params for option in p.opts}


def test_version_completion_and_no_color():
    assert re.fullmatch(r"risctl, version \d+\.\d+\.\d+\n", run("--version").stdout)
    asking = {
        "_RISCTL_COMPLETE": "bash_complete",
        "COMP_WORDS": "risctl design x.toml --objective m",
        "COMP_CWORD": "4",
    }
    assert subprocess.check_output(RISCTL, env=os.environ | asking, text=True).split() == ["plain,max-min"]
    risctl.apply(risctl.init_bench("bench.toml"), output="image.json")
    terminal = {key: value for key, value in os.environ.items() if key != "NO_COLOR"} | {
        "FORCE_COLOR": "1",
        "TERM": "xterm",
    }
    for extra in ({}, {"NO_COLOR": "1"}):
        printed = subprocess.check_output([*RISCTL, "verify", "bench.toml", "image.json"], env=terminal | extra)
        assert (b"\x1b[32m" in printed) == (not extra)


def test_the_help_imports_nothing_heavy():
    loaded = python("import sys, risctl.cli; print(*sys.modules)").stdout.split()
    assert "click" in loaded and not {"numpy", "pydantic", "rich", "serial", "pyvisa"} & set(loaded)


@pytest.mark.parametrize("name", ["sim.py", "drivers/__init__.py"])
def test_a_users_own_module_that_hides_ours_is_named(name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).touch()
    assert f"{Path(name).resolve()} hides risctl's own package" in python("import risctl").stderr
