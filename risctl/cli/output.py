"""Prints results: tables for people, or one JSON object."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from risctl.display import Summary

if TYPE_CHECKING:
    from rich.console import Console

    from risctl.planning.results import Rates
    from risctl.progress import Progress

_NUMERIC = re.compile(r"([-+]?\d+\.?\d*( %| ± [.\d]+| [kMGT]?bit/s| \([-+.\d]+\))?)?")
_COLOURS = {
    "verified": "green",
    "match": "green",
    "pass": "green",
    "holds": "green",
    "unverified": "yellow",
    "FAIL": "red",
    "DIFFERS": "red",
    "does not hold": "red",
}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print(text: str, color: bool | None = None) -> None:
    """A reader that has seen enough, such as `head`, changes neither the work nor the exit status."""
    try:
        click.echo(text, nl=False, color=color)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def print_json(document: Mapping[str, Any]) -> None:
    _print(json.dumps(_plain(document), default=str) + "\n")


def rate_keys(rates: Rates) -> dict[str, Any]:
    keys = (
        "sum_rate",
        "user_rates",
        "uncertainty",
        "unserved",
        "received_dbm",
        "snr_db",
        "sinr_db",
        "bit_rate",
        "s21_db",
        "limits",
        "s21_chain",
        "mean_rates",
        "level_db",
        "at_model_level",
        "cable_db",
        "band_share",
    )
    return {key: getattr(rates, key) for key in keys}


def _console(stderr: bool = False) -> Console:
    """Names stay text: no markup, emoji or highlighting. Rich honours NO_COLOR."""
    from rich.console import Console

    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


def _print_table(console: Console, summary: Summary) -> None:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for column, heading in enumerate(summary.header):
        numeric = all(_NUMERIC.fullmatch(row[column]) for row in summary.rows)
        table.add_column(Text(heading), justify="right" if numeric else "left", overflow="fold")
    for row in summary.rows:
        table.add_row(*(Text(cell, _COLOURS.get(cell, "")) for cell in row))
    console.print(Text(summary.title, "bold"), table, *summary.notes, sep="\n")


def show(document: Mapping[str, Any], *parts: Summary | str) -> None:
    """With --json the document, and the tables' notes on standard error; otherwise the tables and lines."""
    if click.get_current_context().meta.get("json"):
        for note in (note for part in parts if not isinstance(part, str) for note in part.notes):
            click.echo(f"note: {note}", err=True)
        print_json(document)
        return
    console = _console()
    with console.capture() as captured:
        for number, part in enumerate(filter(None, parts)):
            if isinstance(part, str):
                console.print(part, soft_wrap=True)
            else:
                console.line(min(number, 1))
                _print_table(console, part)
    _print(captured.get(), console.is_terminal)


def wrote(*paths: object) -> str:
    return f"Wrote {' and '.join(map(str, filter(None, paths)))}." if any(paths) else ""


@contextmanager
def progress_bar(title: str, after_s: float = 0.0) -> Iterator[Progress]:
    """A bar on a terminal; in a log, a line at each quarter. Nothing shows before `after_s` seconds have passed."""
    from rich import progress

    console, quarters, due = _console(stderr=True), {0}, time.monotonic() + after_s
    columns = (
        "{task.description}",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    # It is redrawn by its updates, since a thread of its own would keep a study from forking its workers.
    is_off = not console.is_terminal
    with progress.Progress(*columns, console=console, auto_refresh=False, transient=True, disable=is_off) as bar:
        task = bar.add_task(title, total=None, visible=not after_s)

        def update(done: int, total: int) -> None:
            nonlocal due
            if (now := time.monotonic()) < due:
                return
            due = now + (0 if is_off else 0.1)  # ten times a second is smooth enough
            bar.update(task, completed=done, total=total, visible=True, refresh=True)
            if not console.is_terminal and (quarter := 4 * done // total) not in quarters:
                quarters.add(quarter)
                click.echo(f"{title}: {done}/{total}", err=True)

        yield update
