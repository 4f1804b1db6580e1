"""The three ways to get a bench: from a file, from tables in Python, and from a shipped example."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from risctl.bench.model import NO_FILE, Bench, build_bench
from risctl.bench.scene import scene_warnings
from risctl.errors import LOG, InputError, check_choice
from risctl.parsing import kinds
from risctl.parsing.arrays import plain
from risctl.parsing.text import PathLike, read_toml, write_file


def _announced(bench: Bench, uses_calibration: bool = True) -> Bench:
    for warning in scene_warnings(bench.scene, bench.file, bench.document["link"]):
        LOG.warning("%s: %s", bench.path, warning)
    if uses_calibration and bench.calibration.arrays:
        old = ", and the old defaults of wavefront and element that it was fitted with; see CHANGELOG.md"
        LOG.info("using the calibration %s%s", bench.calibration_path, old * bench.calibration.old_defaults)
    return bench


def load_for_maps_alone(path: Path) -> Bench:
    """Loads a bench as `load_bench` does, but logs no note of its calibration: for commands that do not use one."""
    return _announced(build_bench(read_toml(path), path), uses_calibration=False)


def load_bench(path: PathLike) -> Bench:
    """Read and check a bench file, with its maps and its calibration."""
    return _announced(build_bench(read_toml(Path(path)), Path(path)))


def make_bench(tables: Mapping[str, Any]) -> Bench:
    """Make a bench from a dict with a bench file's tables, and check it as strictly. It may hold NumPy values.

    Paths in the tables are relative to the working folder. A calibration is loaded only if `calibration` names it.
    """
    document = plain(tables)
    if not isinstance(document, dict):
        raise InputError(f"{NO_FILE} takes a dict of tables", "for a file, use load_bench")
    bench = build_bench(document, Path(NO_FILE), calibrated="calibration" in document)
    if bench.scene.channel is not None and not isinstance(document["link"]["channel"], str):
        document["link"]["channel"] = bench.scene.channel  # the checked copy, which the caller cannot change
    return _announced(replace(bench, document=bench.to_dict()))


def example_path(name: str) -> Path:
    """The path of a shipped bench file. The examples lie beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    check_choice("example", name, sorted(path.stem for path in folder.glob("*.toml")))
    return folder / f"{name}.toml"


def init_bench(path: PathLike, example: str = "starter", force: bool = False) -> Bench:
    """Write a commented bench file, and return its bench.

    `example` is `starter`, `paper`, `large`, `lab-5ghz`, `two-sided`, `virtual`, `wideband` or `system`. An existing
    file is replaced only with `force`.
    """
    if Path(path).exists() and not force:
        raise InputError(f"{path} exists already", "choose another name, or pass --force to replace it")
    with kinds.force():
        write_file(path, example_path(example).read_bytes())
    return load_bench(path)
