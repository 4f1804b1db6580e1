"""Varies keys of a bench over a grid, and the users' positions at random."""

import copy
import importlib.metadata
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from risctl.bench.model import Bench, build_bench
from risctl.display import Shown, Summary, figure, some, table
from risctl.errors import InputError, check_choice, check_option
from risctl.parsing.schema import listed
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike
from risctl.planning.design import design_objective
from risctl.planning.results import rate_fields
from risctl.progress import Journal, Progress
from risctl.report.canvas import plot_path
from risctl.report.sweeps import plot_sweep
from risctl.studies.engine import run_tasks
from risctl.studies.variants import OBJECTIVES, Variant, as_rate
from sim.basics import Array
from sim.channel.model import exact_channel
from sim.model.hardware import Rounding
from sim.optimise import Method
from sim.quantize.resizing import Part
from sim.rates import Objective, ObjectiveName, user_rates

MAX_POINTS = 100_000
_TABLES = ("band", "link", "bs", "surface", "user")
_BITS: dict[str, Part] = {"phase_bits": "phase", "delay_bits": "delay", "split_bits": "split"}
_MOST_BITS = 12
_LOSSES_DB = (-50.0, 150.0)
"""Where the loss is sought. It is negative if the codes do better than the settings."""


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Shown):
    """`rows` is tidy: one for each point, draw and user. `keys` are the varied columns, in SI units.

    `loss_db` is how much less power the ideal settings would need to reach the decoded `objective`.
    """

    keys: list[str]
    rows: list[dict[str, Any]]

    def _brief(self) -> str:
        return f"{len(self.rows)} rows over {some(self.keys or ['placements'])}"

    def tables(self) -> list[Summary]:
        def cell(key: str, value: object) -> object:
            if not isinstance(value, float):
                return value
            return figure(value) if key.endswith(("_db", "_dbm")) else f"{value:.6g}"

        cells = ([cell(*item) for item in row.items()] for row in self.rows)
        return [table("Sweep", list(self.rows[0]), cells)]


def _targets(bench: Bench, key: str) -> tuple[str, list[int], str]:
    """`table.key`, or `table.NAME.key`: the table, which of its entries (none if it has none), and the key."""
    name, *middle, last = key.split(".") if "." in key else (key, "")
    check_choice("table", name, _TABLES)
    entries = getattr(bench.file, name)
    keys = type(entries[0] if isinstance(entries, list) else entries).model_fields
    check_choice(f"key in [{name}] called", last, [*keys, *(_BITS if name in ("bs", "surface") else ())])
    names = [entry.name for entry in entries] if isinstance(entries, list) else []
    if middle:
        check_choice(name, ".".join(middle), names)
    return name, [n for n, name in enumerate(names) if not middle or name == ".".join(middle)], last


def _edited(bench: Bench, values: Mapping[str, Any]) -> Bench:
    document = copy.deepcopy(bench.document)
    for key, value in values.items():
        name, entries, last = _targets(bench, key)
        tables = listed(document[name])
        for n in entries or [0]:
            tables[n][last] = value
            if value is None:
                del tables[n][last]
                if last == "board":
                    tables[n].pop("address", None)
    return build_bench(document, bench.path, calibrated=False)


def _recorded(bench: Bench, variant: Bench, key: str) -> Any:
    name, entries, last = _targets(bench, key)
    tables = getattr(variant.file, name)
    value = getattr(tables[entries[0]] if entries else tables, last)
    if isinstance(value, tuple):
        return ("x" if isinstance(value[0], int) else " ").join(f"{part:g}" for part in value)
    return "none" if value is None else value


def _scattered(bench: Bench, radius_m: float, seed: int, draw: int) -> Bench:
    """Each user moved to a random point of a ball around its place, on the same side of every surface."""
    scene, users = bench.scene, []
    for index, user in enumerate(scene.users):
        rng = np.random.default_rng([seed, draw, index])
        heights = [s.height_of(user.position_m) for s in scene.surfaces]
        for _ in range(10_000):
            step = rng.uniform(-1, 1, 3)
            x, y, z = (user.position_m + radius_m * step).tolist()
            if step @ step <= 1 and all(
                s.height_of((x, y, z)) / h > 0.01 for s, h in zip(scene.surfaces, heights, strict=True)
            ):
                break
        else:
            raise InputError(f"no place for {user.name} was found on its side of the surfaces", "give a smaller radius")
        users.append(replace(user, position_m=(x, y, z)))
    return replace(bench, scene=replace(scene, users=tuple(users)))


def _with_bits(bench: Bench, values: Mapping[str, Any]) -> Variant:
    """The bench with the values of keys such as `surface.phase_bits`."""
    variant = Variant.of(bench)
    for key, bits in values.items():
        name, entries, last = _targets(bench, key)
        arrays, part = [0] if name == "bs" else [entry + 1 for entry in entries], _BITS[last]
        if not variant.bits(part, arrays):
            raise InputError(f"{bench.path}: {key} varies a {part} field, but no board there has one", "remove it")
        if isinstance(bits, str) and bits.isdigit():
            bits = int(bits)
        if isinstance(bits, bool) or bits not in range(1, _MOST_BITS + 1):
            raise InputError(f"{key} cannot be {bits!r}", f"give whole numbers from 1 to {_MOST_BITS}")
        variant = variant.with_bits(part, int(bits), arrays)
    return variant


def _loss_db(goal: Objective, gain: Array, precoder: Array, reached: float) -> float:
    """By how much the power of a precoder must fall for its objective to be `reached`, found by bisection."""
    low, high = _LOSSES_DB
    while high - low > 1e-5:
        middle = (low + high) / 2
        is_better = goal.value(user_rates(gain, precoder * 10 ** (-middle / 20))) > reached
        low, high = (middle, high) if is_better else (low, middle)
    return round(low, 4)


def _point(variant: Variant, objective: ObjectiveName, method: Method, rounding: Rounding) -> list[dict[str, Any]]:
    scene, outcome = variant.scene, variant.outcome(objective, rounding, method)
    states = (outcome.ideal, outcome.state)
    gains, goal = [exact_channel(scene, one.arrays).gain for one in states], Objective.of(scene, objective)
    ideal, real = (rate_fields(scene, gain, one.precoder) for gain, one in zip(gains, states, strict=True))
    best, reached = (goal.value(user_rates(gain, one.precoder)) for gain, one in zip(gains, states, strict=True))
    loss_db = _loss_db(goal, gains[0], outcome.ideal.precoder, reached) if reached != best else 0.0
    return [
        {"user": user.name, **dict(zip(("x_m", "y_m", "z_m"), user.position_m, strict=True))}
        | {"ideal_rate": ideal["user_rates"][user.name], "rate": real["user_rates"][user.name]}
        | {"ideal_sum_rate": ideal["sum_rate"], "sum_rate": real["sum_rate"], "delays_clipped": int(outcome.clips)}
        | {"received_dbm": real["received_dbm"][user.name], "snr_db": real["snr_db"][user.name]}
        | {"ideal_objective": as_rate(scene, objective, best), "objective": as_rate(scene, objective, reached)}
        | {"loss_db": loss_db}
        for user in scene.users
    ]


def sweep(
    bench: Bench,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    draws: int = 0,
    radius_m: float = 0.5,
    seed: int = 0,
    objective: ObjectiveName | None = None,
    method: Method = "joint",
    rounding: Rounding = "aware",
    output: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    plot: PathLike | None = None,
) -> Sweep:
    """Design, and compile if there are boards, at every combination of `vary` and each of `draws` user placements.

    Keys are like `link.power`, `surface.elements` (all surfaces) or `user.r1.position`; a value of None
    removes the key. `phase_bits`, `delay_bits` and `split_bits` of `bs` or `surface` vary the boards.
    `output` gets the CSV with a plot beside it or in `plot`. With an `output`, an interrupted sweep
    goes on.
    """
    vary = dict(vary or {})
    objective = design_objective(bench, objective, method)
    if draws or any(key.endswith((".position", ".normal", ".pitch", ".up", ".axis")) for key in vary):
        bench.need_geometry("moving a user or an array")
    check_option("rounding", rounding, Rounding)
    count = math.prod(map(len, vary.values())) * max(draws, 1)
    if not (vary or draws) or not 0 < count <= MAX_POINTS or min(draws, seed) < 0 or not 0 < radius_m < math.inf:
        hint = f"give --vary KEY=VALUES or --draws N, for 1 to {MAX_POINTS:,} points, and a radius above 0"
        raise InputError("there is nothing to sweep, or too much", hint)
    bench.check_output(output, suffixes=(".csv",), replaces="sweep")
    points, version = [], importlib.metadata.version("risctl")
    picture = plot_path(plot, output, shows="a sweep")
    for values in itertools.product(*vary.values()):
        chosen = dict(zip(vary, values, strict=True))
        bits = {key: chosen.pop(key) for key in vary if key.rpartition(".")[2] in _BITS}
        edited = _edited(bench, chosen)
        for draw in range(max(draws, 1)):
            placed = _scattered(edited, radius_m, seed, draw) if draws else edited
            variant = _with_bits(placed, bits)
            columns = {key: int(bits[key]) if key in bits else _recorded(bench, edited, key) for key in vary}
            name = " ".join([placed.digest(), version, objective, method, rounding, *map(str, bits.items())])
            points.append((name, columns | {"draw": draw}, variant))
    journal = Journal(None if output is None else Path(output))
    tasks = {key: (variant, objective, method, rounding) for key, _, variant in points}
    tasks = dict(sorted(tasks.items()))  # so that the points which share a design come together
    results = dict(zip(tasks, run_tasks(_point, tasks, jobs, scheduler, journal, progress), strict=True))
    result = Sweep(list(vary), [columns | row for key, columns, _ in points for row in results[key]])
    if output is not None:
        write_csv(output, list(result.rows[0]), (list(row.values()) for row in result.rows))
    if picture:
        once = [columns | results[key][0] for key, columns, _ in points]
        is_rounded = any(variant.boards for *_, variant in points)
        plot_sweep(result.keys, once, OBJECTIVES[objective], rounding if is_rounded else None, picture)
    journal.finish()
    return result
