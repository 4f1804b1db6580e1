"""The paper's figures, and each of its claims beside what is measured."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.bench import build_bench, example_path
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, make_folder, read_toml
from risctl.progress import Progress
from risctl.report.plots import Curves, plot_curves
from risctl.studies.figures import CONVENTIONAL, FULL, NO_DELAYS, SCHEMES, SUB, figures
from sim.basics import Array


@dataclass(frozen=True)
class Claim:
    figure: int
    claim: str
    measured: str
    holds: bool


def _ordered(figure: Curves, names: tuple[str, ...], where: slice = slice(None)) -> bool:
    """Whether each line lies on or above the next, to a thousandth of a bit."""
    return bool((np.diff([figure.lines[name][where] for name in names], axis=0) < 1e-3).all())


def _listed(values: Array | list[float], digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _claims(found: dict[int, Curves]) -> Iterator[Claim]:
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
        _ordered(found[7], SCHEMES, slice(-1, None)),
    )

    share = found[8].lines[SUB] / found[8].lines[FULL]
    least = share[found[8].x >= 16].min()
    yield Claim(8, "16 delays give over 98 % of fully connected", f"{100 * least:.1f} %", bool(least > 0.98))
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

    errors, line = found[11], found[11].lines[FULL]
    for error, claimed in ((0.1, 8), (0.2, 19)):
        at = int(np.argmin(abs(errors.x - error)))
        lost, margin = 100 * (1 - line[at] / line[0]), 100 * errors.margins[FULL][at] / line[0]
        claim = f"δ = {error} loses {claimed} % (taken as ± 2 points)"
        yield Claim(11, claim, f"{lost:.1f} ± {margin:.1f} %", bool(abs(lost - claimed) <= 2))
    lead = (errors.lines[SUB] - errors.lines[NO_DELAYS]).min()
    yield Claim(11, "sub-connected beats no delays at any δ", f"by at least {lead:.1f}", bool(lead > 0))


def reproduce(
    output: PathLike,
    *,
    draws: int = 30,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> list[Claim]:
    """Write Figs. 2, 4 and 7 to 11 as plots and CSV into a folder, and judge the paper's claims."""
    if not 2 <= draws <= 10_000 or seed < 0:
        raise InputError("the draws or the seed is out of range", "give 2 to 10,000 draws, and a seed of 0 or more")
    folder, path = Path(output), example_path("paper")
    make_folder(folder)
    found = figures(build_bench(read_toml(path), path, calibrated=False).scene, draws, seed, jobs, progress)
    for number, figure in found.items():
        rows = (
            [name, x, y, *([float(figure.margins[name][at])] if figure.margins else [])]
            for name, line in figure.lines.items()
            for at, (x, y) in enumerate(zip(figure.x.tolist(), line.tolist(), strict=True))
        )
        write_csv(
            folder / f"fig{number}.csv",
            ["curve", figure.x_label, figure.y_label, *["ci95"] * bool(figure.margins)],
            rows,
        )
        plot_curves(replace(figure, title=f"Fig. {number}: {figure.title}"), folder / f"fig{number}.png")
    claims = list(_claims(found))
    write_csv(folder / "claims.csv", ("figure", "claim", "measured", "holds"), map(astuple, claims))
    return claims
