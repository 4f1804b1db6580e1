"""The whole job on mock boards: a wideband STAR surface, and then a system of two chains and two such surfaces."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.transaction import Outcome
from risctl.bench.loading import example_path
from risctl.bench.model import Bench, build_bench
from risctl.display import Shown, Summary, figure, percent, table
from risctl.lab.boards.registers import Verification, push, read, verify
from risctl.lab.learning.tune_all import Tunings, tune_all
from risctl.lab.measuring.rates_report import MeasuredRates
from risctl.lab.virtual.mocks import MockLab
from risctl.parsing.text import PathLike, read_toml
from risctl.planning.compile import compile_image
from risctl.planning.design import evaluate, realised
from risctl.planning.results import Rates, rates_table
from risctl.report.canvas import plot_path
from risctl.report.comparison import BeamSplit
from risctl.report.plots import Curves, plot_curves
from risctl.studies.beam_split import beam_split
from risctl.studies.variants import Variant

_X_LABEL, _RATE = "frequency (GHz)", "rate (bit/s/Hz)"


@dataclass(frozen=True, eq=False, repr=False)
class Demo(Shown):
    """`boards` gives each board's map and address; `read_back` the rates of the registers read from them.

    `tuning` is that of the whole system, and `rates` were measured before and after it.
    """

    boards: dict[str, tuple[str, str]]
    outcomes: dict[str, Outcome]
    verification: Verification
    ideal: Rates
    read_back: Rates
    beam_split: BeamSplit
    tuning: Tunings
    rates: MeasuredRates

    def _brief(self) -> str:
        return f"{len(self.boards)} mock boards, {'verified' if self.verification.ok else 'NOT verified'}"

    def _board_rows(self) -> list[list[str]]:
        return [
            [
                name,
                board_map,
                "PyVISA" if "::" in address else "pyserial",
                self.outcomes[name].state,
                "DIFFERS" if self.verification.differences[name] else "match",
            ]
            for name, (board_map, address) in self.boards.items()
        ]

    def tables(self) -> list[Summary]:
        split = [[beam, *(figure(gain.min(), 1) for gain in gains)] for beam, (_, *gains) in self.beam_split.items()]
        rates = rates_table({"ideal": self.ideal, "read back": self.read_back})
        lost = f"Quantization loss: {percent(1 - self.read_back.sum_rate / self.ideal.sum_rate)}."
        tuned, confirmed = self.tuning.tables()
        return [
            table("1. Beam split: the least array gain over the band (dB)", ["beam", "no delays", "delays"], split),
            table(
                "2. The registers, on mock boards", ["board", "map", "link", "push", "read-back"], self._board_rows()
            ),
            replace(rates, notes=[lost]),
            replace(tuned, title="3. Two chains, two surfaces and four users, with hidden flaws: `tune --all`"),
            replace(confirmed, title=f"4. {confirmed.title}"),
        ]

    def curves(self) -> list[Curves]:
        """Beam split on each side of the surface; and the system's rates, by user and by subcarrier."""
        sides = list(self.beam_split.items())[-2:]
        panels = [
            Curves(beam, _X_LABEL, "array gain (dB)", ghz, {"without delays": before_db, "with delays": after_db})
            for beam, (ghz, before_db, after_db) in sides
        ]
        before, after = self.rates.before or self.rates, self.rates
        stages = {
            "promised": (before, "predicted"),
            "measured": (before, "measured"),
            "measured after tuning": (after, "measured"),
        }
        bits = {
            name: np.log2(1 + 10 ** (np.array([getattr(user, key) for user in rates.subcarrier_sinr_db.values()]) / 10))
            for name, (rates, key) in stages.items()
        }
        by_user, by_subcarrier = ({name: one.sum(axis) for name, one in bits.items()} for axis in (1, 0))
        return [
            *panels,
            Curves("a flawed system: each user", "user", _RATE, np.array(list(after.user_rates)), by_user),
            Curves("a flawed system: all users", _X_LABEL, _RATE, after.frequencies_hz / 1e9, by_subcarrier),
        ]


def _bench(name: str) -> Bench:
    path = example_path(name)
    return build_bench(read_toml(path) | {"logbook": ""}, path, calibrated=False)


def demo(plot: PathLike | None = None) -> Demo:
    """Design with delay lines and without; push over pyserial and PyVISA; then measure and tune a flawed system.

    `plot` gets the figure.
    """
    picture, bench = plot_path(plot, None), _bench("wideband")
    compiled, plain = compile_image(bench), Variant.of(bench).without_delays().outcome(bench.objective)
    split = beam_split(bench.scene, plain.state.arrays, realised(bench, compiled.image).arrays)
    with MockLab(bench, via={"bs": "serial", "ris": "visa"}) as lab:
        outcomes = push(lab.bench, compiled.image)
        verification, rates = verify(lab.bench, compiled.image), evaluate(lab.bench, read(lab.bench))
        boards = {name: (mount.layout.map.name, str(mount.address)) for name, mount in lab.bench.mounts.items()}

    # The hundreds of readings go to mocks in this process, which need no time on a wire.
    with MockLab(_bench("system")) as lab:
        tuning = tune_all(lab.bench, save=False)
    assert tuning.rates is not None
    result = Demo(boards, outcomes, verification, compiled.ideal, rates, split, tuning, tuning.rates)
    if picture:
        plot_curves(result.curves(), picture)
    return result
