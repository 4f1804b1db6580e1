"""The paper's figures, and each of its claims beside what is measured."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from risctl.bench.loading import example_path
from risctl.bench.model import build_bench
from risctl.errors import InputError, check_choice
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, make_folder, read_toml
from risctl.progress import Progress
from risctl.report.canvas import PICTURES, plot_path
from risctl.report.plots import Curves, plot_curves
from risctl.studies.figures import (
    BY_ANGLE,
    BY_ENTRY,
    BY_NORM,
    CONVENTIONAL,
    FULL,
    NO_DELAYS,
    SCHEMES,
    SUB,
    Draws,
    figures,
)
from sim.basics import Array


@dataclass(frozen=True)
class Claim:
    """`holds` is None where the paper's text cannot decide."""

    figure: int
    claim: str
    measured: str
    holds: bool | None

    @property
    def verdict(self) -> str:
        return {True: "holds", False: "does not hold", None: "the text cannot decide"}[self.holds]


def _ordered(figure: Curves, names: tuple[str, ...]) -> bool:
    """Whether each line lies on or above the next, to a thousandth of a bit."""
    return bool((np.diff([figure.lines[name] for name in names], axis=0) < 1e-3).all())


def _listed(values: Array | list[float], digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _claims(drawn: dict[str, Curves]) -> Iterator[Claim]:
    """Schemes are compared on the large bench, where they part."""
    found = {number: drawn.get(f"{number}-large") or drawn[str(number)] for number in (2, 4, 7, 8, 9, 10, 11)}
    edges = [line.min() for line in found[2].lines.values()]
    yield Claim(
        2,
        "gain falls as bandwidth grows",
        f"at the band's edge: {_listed(edges)}",
        bool((np.diff(edges) < 0).all()),
    )
    edges = [line.min() for line in found[4].lines.values()]
    yield Claim(
        4,
        "fully connected > sub-connected > conventional",
        f"at the band's edge: {_listed(edges)}",
        _ordered(found[4], SCHEMES[:3]),
    )

    needed = [int(np.argmax(line >= 0.99 * line[-1])) for line in found[7].lines.values()]
    yield Claim(
        7,
        "every scheme converges in 12 iterations",
        f"within 1 % after {_listed(list(needed), 0)}",
        max(needed) <= 12,
    )
    final = [line[-1] for line in found[7].lines.values()]
    yield Claim(
        7,
        "fully > sub-connected > conventional > no delays",
        _listed(final),
        bool((np.diff(final) < -0.01 * final[0]).all()),
    )

    share = found[8].lines[SUB] / found[8].lines[FULL]
    least = share[found[8].x >= 16].min()
    yield Claim(
        8,
        "16 delays give over 98 % of fully connected",
        f"{100 * least:.1f} %; one gives {100 * share[0]:.1f} %",
        bool(least > 0.98),
    )
    yield Claim(
        8,
        "the rate rises with the number of delays",
        _listed(found[8].lines[SUB]),
        bool((np.diff(found[8].lines[SUB]) > -1e-3).all()),
    )

    plain, conventional = found[9].lines[NO_DELAYS], found[9].lines[CONVENTIONAL]
    yield Claim(9, "without delays the rate falls with bandwidth", _listed(plain, 1), bool((np.diff(plain) < 0).all()))
    widest = f"at {found[9].x[-1]:g} GHz: {_listed([line[-1] for line in found[9].lines.values()])}"
    yield Claim(
        9,
        "the order holds at every bandwidth",
        widest,
        _ordered(found[9], SCHEMES) and bool((conventional > plain).all()),
    )
    rising = all((np.diff(line) > 0).all() for line in found[10].lines.values())
    yield Claim(
        10,
        "every scheme's rate rises with power",
        f"sub-connected: {_listed(found[10].lines[SUB], 1)}",
        rising,
    )
    strongest = f"at {found[10].x[-1]:g} W: {_listed([line[-1] for line in found[10].lines.values()], 1)}"
    yield Claim(10, "the order holds at every power", strongest, _ordered(found[10], SCHEMES))

    readings, angles, errors = drawn["11-readings"], drawn["11-angle"], found[11]
    by_angle = 100 * (1 - angles.lines[BY_ANGLE] / angles.lines[BY_ANGLE][0])
    for error, claimed in ((0.1, 8), (0.2, 19)):
        at = int(np.argmin(abs(readings.x - error)))
        entry, norm = (100 * (1 - readings.lines[name][at] / readings.lines[name][0]) for name in (BY_ENTRY, BY_NORM))
        angle = np.interp(claimed, np.maximum.accumulate(by_angle), angles.x)
        measured = f"{entry:.1f} % by entry, {norm:.1f} % by norm; {angle:.1f}° of angle loses as much"
        yield Claim(11, f"δ = {error} loses {claimed} %", measured, None if entry - 2 <= claimed <= norm + 2 else False)
    lead = (errors.lines[SUB] - errors.lines[NO_DELAYS]).min()
    yield Claim(11, "sub-connected beats no delays at any δ", f"by at least {lead:.1f}", bool(lead > 0))


def reproduce(
    output: PathLike,
    *,
    draws: int = 30,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
    plot_format: str = "png",
) -> list[Claim]:
    """Write Figs. 2, 4 and 7 to 11 as plots and CSV into a folder, and judge the paper's claims."""
    if not 2 <= draws <= 10_000 or seed < 0:
        raise InputError("the draws or the seed is out of range", "give 2 to 10,000 draws, and a seed of 0 or more")
    check_choice("plot format", plot_format, [suffix[1:] for suffix in PICTURES])
    folder, paths = Path(output), map(example_path, ("paper", "large"))
    make_folder(folder)
    for earlier in folder.glob(f"fig[0-9]*.{plot_format}"):
        plot_path(earlier, None)  # so that one which may not be replaced is found before the work
    paper, large = (build_bench(read_toml(path), path, calibrated=False).scene for path in paths)
    found = figures(paper, large, Draws(draws, seed, jobs, progress))
    for number, figure in found.items():
        rows = (
            [name, x, y, *([float(figure.margins[name][at])] if figure.margins else [])]
            for name, line in figure.lines.items()
            for at, (x, y) in enumerate(zip(figure.x.tolist(), line.tolist(), strict=True))
        )
        write_csv(
            folder / f"fig{number}.csv",
            ["curve", figure.x_label, figure.y_label, *(["ci95"] if figure.margins else [])],
            rows,
        )
        plot_curves(replace(figure, title=f"Fig. {number}: {figure.title}"), folder / f"fig{number}.{plot_format}")
    claims = list(_claims(found))
    write_csv(folder / "claims.csv", ("figure", "claim", "measured", "holds"), map(astuple, claims))
    return claims
