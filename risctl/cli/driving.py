"""Commands that talk to boards."""

from __future__ import annotations

import dataclasses
import sys
from pathlib import Path
from typing import Any

import click

import risctl
from drivers.signals import deferred_signals
from risctl import parsing
from risctl.cli import options
from risctl.cli.output import rate_keys, show, wrote
from risctl.cli.shell import CHECK_FAILED, command
from risctl.display import table
from risctl.errors import check_choice

_some_boards = click.option("--board", "boards", multiple=True, help="Only this board; may be repeated.")


@command("demo")
@click.option("--plot", type=options.FILE, default="demo.png", help="The figure, as .png, .svg or .pdf.")
@options.trace
def demo(plot: Path) -> None:
    """Run the whole job on mock STAR boards, from design to tuning."""
    result = risctl.demo(plot)
    keys = {"ideal_sum_rate": result.ideal.sum_rate, **rate_keys(result.read_back), "boards": result.outcomes}
    keys |= {"verified": result.verification.ok, "kept": result.tuning.kept}
    for name, rates in {"untuned": result.rates.before or result.rates, "tuned": result.rates}.items():
        keys[name] = {"promised": rates.predicted_rates, "measured": rates.user_rates}
    show(keys, *result.tables(), wrote(plot))
    sys.exit(0 if result.verification.ok and result.tuning.kept else CHECK_FAILED)


@command("push bench.toml image.json")
@options.bench
@options.image
@click.option("--dry-run", is_flag=True, help="Check the image, the ports and the boards' identities; write nothing.")
@options.overrides
@_some_boards
@options.trace
def push(bench: risctl.Bench, image: Path, dry_run: bool, boards: tuple[str, ...], **overrides: bool) -> None:
    """Write, check and activate an image: all boards or none."""
    outcomes = risctl.push(bench, risctl.load_image(image), dry_run, boards, **overrides)
    show({"boards": outcomes}, *outcomes.tables())


@command("verify bench.toml image.json")
@options.uncalibrated_bench
@options.image
@_some_boards
@options.trace
def verify(bench: risctl.Bench, image: Path, boards: tuple[str, ...]) -> None:
    """Compare the boards with an image, field by field.

    Exits 1 if a field differs, or if a board cannot be read.
    """
    result = risctl.verify(bench, risctl.load_image(image), boards)
    show({"ok": result.ok, **vars(result)}, *result.tables())
    sys.exit(0 if result.ok else CHECK_FAILED)


@command("read bench.toml -o now.json")
@options.uncalibrated_bench
@options.output("The image to write.", required=True)
@options.trace
def read(bench: risctl.Bench, output: Path) -> None:
    """Save the boards' active registers as an image."""
    bench.check_output(output)
    image = risctl.read(bench)
    image.save(output)
    show({"boards": list(image.boards), "output": output}, wrote(output))


@command("apply bench.toml -o image.json")
@options.bench
@options.output("Also keep the image.")
@options.objective
@options.rounding
@options.clipping
@options.trace
def apply(bench: risctl.Bench, output: Path | None, **choices: Any) -> None:
    """Design, compile, push and verify."""
    bench.check_output(output)
    result = risctl.apply(bench, output=output, **choices)
    keys = {"ideal_sum_rate": result.ideal_sum_rate, **rate_keys(result), "boards": result.outcomes}
    show(
        keys,
        *result.tables(),
        wrote(output),
    )


@command("selftest bench.toml --board ris")
@options.uncalibrated_bench
@click.option("--board", help="Only this board.")
@options.trace
def selftest(bench: risctl.Bench, board: str | None) -> None:
    """Check a board's firmware and registers, then restore it.

    Test patterns are activated on the way, so switch the RF off if that matters.
    """
    results = risctl.selftest(bench, board)
    rows = [
        [name, c.name, "pass" if c.passed else "FAIL", c.detail] for name, checks in results.items() for c in checks
    ]
    passed = all(check.passed for checks in results.values() for check in checks)
    show(
        {"ok": passed, "boards": results},
        table("Self-test", ["board", "check", "result", ""], rows),
        "The registers are restored, on every board whose earlier contents were known.",
    )
    sys.exit(0 if passed else CHECK_FAILED)


@command("ports")
@click.option("--visa", is_flag=True, help="Also look for VISA resources. This broadcasts on the network.")
def ports(visa: bool) -> None:
    """List serial ports, and VISA resources on request."""
    found = risctl.list_ports(visa)
    show(
        {"ports": found},
        table("Ports", ["address", "description"], list(found.items())) if found else "No port was found.",
    )


def _faults(bench: risctl.Bench, texts: tuple[str, ...], seed: int) -> dict[str, risctl.Faults]:

    kinds = {f.name.replace("_", "-"): f for f in dataclasses.fields(risctl.Faults) if f.name != "seed"}
    faults = {name: risctl.Faults(seed) for name in bench.boards}
    for text in texts:
        board, _, setting = text.rpartition(":")
        kind, _, value = setting.replace("_", "-").partition("=")
        check_choice("fault", kind, kinds)
        field = kinds[kind]
        parsed: Any = value.lower() not in ("0", "false", "no")
        if field.type is float:
            parsed = (
                options.parse_quantity(value, "time" if kind.endswith("-s") else "number")
                if "%" not in value
                else options.parse_quantity(value, "share")
            )
        elif field.type is not bool:
            parsed = parsing.units.whole(value)
        for name in [bench.mount(board).name] if board else bench.boards:
            faults[name] = dataclasses.replace(faults[name], **{field.name: parsed})
    return faults


@command(
    "mock bench.toml --via serial -o live.toml",
    "mock bench.toml --via visa -o live.toml --fault corrupt=0.05 --fault ris:reset-at=4",
)
@options.bench
@click.option(
    "--via",
    type=click.Choice(["serial", "visa", "socket", "udp", "http"]),
    default="serial",
    help="Ptys (socket:// on Windows), or loopback sockets. A board on SPI is always on a socket.",
)
@options.output("The bench with the mocks' addresses, written once they are ready.", required=True)
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="[BOARD:]KIND[=VALUE]",
    help="corrupt, lose, double, late (a chance for each exchange); late-s; boot-text; "
    "reset-at, unplug-at (a request's number); unplug-s; stuck-bit, stuck-level; wrong-board; baud; "
    "on SPI wrong-mode, broken-chain.",
)
@options.seed
def mock(bench: risctl.Bench, via: Any, output: Path, faults: tuple[str, ...], seed: int) -> None:
    """Serve mock boards and a mock analyser until stopped."""

    bench.check_output(output)
    with deferred_signals() as stop, risctl.MockLab(bench, via, _faults(bench, faults, seed)) as lab:
        lab.save(output)
        addresses = {name: mount.address for name, mount in lab.bench.physical.items()}
        rows = [*addresses.items(), ("instrument", lab.bench.instrument.address)]
        show(
            {"boards": addresses, "instrument": rows[-1][1]},
            table("Mocks", ["name", "address"], rows),
            wrote(output),
            "Stop with Ctrl-C.",
        )
        stop.wait(float("inf"))
