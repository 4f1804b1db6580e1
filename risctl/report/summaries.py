"""Results as small tables of text, for the terminal and for pages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from risctl.parsing.units import with_prefix

if TYPE_CHECKING:
    from drivers.transaction import Outcome
    from risctl.lab.tune import Tuning
    from risctl.results import Rates
    from risctl.studies.budget import Candidate
    from risctl.studies.loss import Loss

_INTERPLAY = "The interplay is negative where rounding has made one kind of error make up for another."


@dataclass(frozen=True)
class Summary:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


def percent(share: float) -> str:
    return f"{round(100 * share, 2) + 0:.2f} %"


def _decimals(largest: float) -> int:
    """Two, or enough to show three digits of a weak link's rate."""
    return min(max(2, 2 - math.floor(math.log10(largest))), 12) if largest > 0 else 2


def rates_table(columns: Mapping[str, Rates], reasons: Rates | None = None) -> Summary:
    """Each user's rate and the sum, a column a result; with the reason for each user left at 0."""
    results = list(columns.values())
    digits = _decimals(max(r.sum_rate for r in results))
    rows = [[user, *(f"{r.user_rates[user]:.{digits}f}" for r in results)] for user in results[0].user_rates]
    rows.append(["sum", *(f"{r.sum_rate:.{digits}f}" for r in results)])
    unserved = (reasons or results[-1]).unserved
    notes = [
        f"Rate 0 for {', '.join(u for u in unserved if unserved[u] == why)}: {why}."
        for why in dict.fromkeys(unserved.values())
    ]
    return Summary("Rates (bit/s/Hz)", ["user", *columns], rows, notes)


def outcomes_table(outcomes: Mapping[str, Outcome]) -> Summary:
    return Summary("Boards", ["board", "state", "detail"], [[name, o.state, o.detail] for name, o in outcomes.items()])


def tuning_table(result: Tuning) -> Summary:
    levels = {
        "as found": result.found_db,
        "in focus by the model": result.before_db,
        "after tuning": result.after_db,
    }
    notes = [f"Gain from tuning: {result.after_db - result.before_db:+.2f} dB in {result.readings} readings."]
    notes.append(f"Dead elements (row, col): {', '.join(map(str, result.dead)) or 'none'}.")
    if result.delay_errors_s:
        notes.append(f"Largest delay error: {max(map(abs, result.delay_errors_s)) * 1e12:.2f} ps.")
    if not result.kept:
        notes.append(f"Not kept, since {result.reason}. The boards and the calibration are as before.")
    return Summary(
        f"Tuning {result.array}",
        ["state", f"measured ({result.unit})"],
        [[k, f"{v:.2f}"] for k, v in levels.items()],
        notes,
    )


def loss_tables(result: Loss) -> list[Summary]:
    rest = result.loss - sum(result.causes.values())
    causes = [
        [name, percent(share)]
        for name, share in (
            *result.causes.items(),
            ("interplay, fixed loss and dead cells", rest),
            ("total", result.loss),
        )
    ]
    gains = [
        [
            beam,
            *(f"{value:.2f}" for value in (ideal.mean(), real.mean(), (ideal - real).mean(), (ideal - real).max())),
        ]
        for beam, (ideal, real) in result.gains_db.items()
    ]
    tables = [
        rates_table({"ideal": result.ideal, "nearest": result.nearest, "aware": result.aware}, result.decoded),
        Summary("Loss by cause", ["cause", "loss"], causes, [_INTERPLAY] * (rest < -0.01)),
        Summary(
            "Array gain over the subcarriers (dB)",
            ["beam", "ideal", "decoded", "mean loss", "worst loss"],
            gains,
        ),
    ]
    if result.spread:
        digits = _decimals(result.decoded.sum_rate)
        rows = [
            [name.replace("_", " "), *(percent(v) if name == "loss" else f"{v:.{digits}f}" for v in values.values())]
            for name, values in result.spread.items()
        ]
        tables.append(Summary(f"Spread over {len(result.runs)} runs", ["", *result.spread["loss"]], rows))
    return tables


def subcarrier_table(result: Loss) -> Summary:
    rows = [
        [
            f"{frequency / 1e9:.6g}",
            *(f"{real[at]:.2f} ({real[at] - ideal[at]:+.2f})" for ideal, real in result.gains_db.values()),
        ]
        for at, frequency in enumerate(result.frequencies_hz)
    ]
    return Summary(
        "Decoded array gain at each subcarrier, and its change from ideal (dB)",
        ["GHz", *result.gains_db],
        rows,
    )


def candidates_table(title: str, candidates: Sequence[Candidate]) -> Summary:
    def delays(c: Candidate) -> list[str]:
        if not c.delay_bits:
            return ["none", "", ""]
        blocks = " × ".join(map(str, c.subsurfaces or (1, 1)))
        return [
            blocks,
            f"{c.delay_bits} bits × {with_prefix(c.delay_step_s, 's')}",
            with_prefix(c.delay_range_s, "s") + " *" * c.clips_delays,
        ]

    header = [
        "phase bits",
        "split bits",
        "sub-surfaces",
        "delay",
        "range",
        "control bits",
        "delay lines",
        "loss",
    ]
    rows = [
        [
            str(c.phase_bits),
            str(c.split_bits),
            *delays(c),
            str(c.control_bits),
            str(c.delay_lines),
            percent(c.loss),
        ]
        for c in candidates
    ]
    return Summary(
        title,
        header,
        rows,
        ["* Shorter than the design asks: compile with --allow-clipping."] * any(c.clips_delays for c in candidates),
    )
