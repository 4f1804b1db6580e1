"""The whole job on a wideband STAR bench of mock boards."""

from dataclasses import dataclass, field, replace

from drivers.transaction import Outcome
from risctl.bench.loading import example_path
from risctl.bench.model import Bench, build_bench
from risctl.display import Shown, Summary, figure, percent, table
from risctl.lab.boards.registers import Verification, apply, push, read, verify
from risctl.lab.learning.tune_all import tune_all
from risctl.lab.learning.tuning import Tuning
from risctl.lab.measuring.measure import measure
from risctl.lab.measuring.results import Measurement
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

_X_LABEL = "frequency (GHz)"


@dataclass(frozen=True, eq=False, repr=False)
class Demo(Shown):
    """`boards` gives each board's map and address; `read_back` the rates of the registers read from them.

    `flawed` and `confirmed` are the readings before and after the `tunings`, of which `tuning` is the last.
    """

    boards: dict[str, tuple[str, str]]
    outcomes: dict[str, Outcome]
    verification: Verification
    ideal: Rates
    read_back: Rates
    tuning: Tuning
    tunings: list[Tuning] = field(kw_only=True)
    beam_split: BeamSplit = field(kw_only=True)
    flawed: Measurement = field(kw_only=True)
    confirmed: Measurement = field(kw_only=True)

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

    @staticmethod
    def levels_db(result: Measurement) -> dict[str, list[float]]:
        """Each user's predicted and measured level, in the mean over the band."""
        return {
            user: [float(one.mean_levels(values)[0]) for values in (one.predicted, one.values)]
            for user, one in result.by_user.items()
        }

    def _levels(self, result: Measurement) -> list[list[str]]:
        return [[user, *(figure(level, 1) for level in levels)] for user, levels in self.levels_db(result).items()]

    def tables(self) -> list[Summary]:
        split = [[beam, *(figure(gain.min(), 1) for gain in gains)] for beam, (_, *gains) in self.beam_split.items()]
        rates = rates_table({"ideal": self.ideal, "read back": self.read_back})
        lost = f"Quantization loss: {percent(1 - self.read_back.sum_rate / self.ideal.sum_rate)}."
        found, levels = [tuning.notes[0] for tuning in self.tunings if tuning.notes], ["user", "predicted", "measured"]
        return [
            table("1. Beam split: the least array gain over the band (dB)", ["beam", "no delays", "delays"], split),
            table(
                "2. The registers, on mock boards", ["board", "map", "link", "push", "read-back"], self._board_rows()
            ),
            replace(rates, notes=[lost]),
            table("3. The mocks have hidden flaws: S21 (dB)", levels, self._levels(self.flawed)),
            table("4. After `tune --all`: S21 (dB)", levels, self._levels(self.confirmed), found),
        ]

    def curves(self) -> list[Curves]:
        """Beam split on each side of the surface, and the reading on each side before and after tuning."""
        sides = list(self.beam_split.items())[-2:]
        panels = [
            Curves(beam, _X_LABEL, "array gain (dB)", ghz, {"without delays": before_db, "with delays": after_db})
            for beam, (ghz, before_db, after_db) in sides
        ]
        for user, after in self.confirmed.by_user.items():
            traces = {
                "before tuning": self.flawed.by_user[user].values,
                "tuned": after.values,
                "predicted": after.predicted,
            }
            lines = {name: after.levels(trace)[0] for name, trace in traces.items()}
            panels.append(Curves(f"a flawed mock, at {user}", _X_LABEL, "S21 (dB)", after.frequencies_hz / 1e9, lines))
        return panels


def _bench() -> Bench:
    path = example_path("wideband")
    return build_bench(read_toml(path) | {"logbook": ""}, path, calibrated=False)


def demo(plot: PathLike | None = None) -> Demo:
    """Design with delay lines and without; push over pyserial and PyVISA; then tune the flawed mocks, and measure.

    `plot` gets the figure.
    """
    picture, bench = plot_path(plot, None), _bench()
    compiled, plain = compile_image(bench), Variant.of(bench).without_delays().outcome(bench.objective)
    split = beam_split(bench.scene, plain.state.arrays, realised(bench, compiled.image).arrays)
    with MockLab(bench, via={"bs": "serial", "ris": "visa"}) as lab:
        outcomes = push(lab.bench, compiled.image)
        verification, rates = verify(lab.bench, compiled.image), evaluate(lab.bench, read(lab.bench))
        boards = {name: (mount.layout.map.name, str(mount.address)) for name, mount in lab.bench.mounts.items()}

    # The hundreds of readings go to mocks in this process, which need no time on a wire.
    with MockLab(bench) as lab:
        push(lab.bench, compiled.image)
        flawed = measure(lab.bench)
        tunings = list(tune_all(lab.bench, save=False).steps.values())
        apply(tunings[-1].bench)
        confirmed = measure(tunings[-1].bench)
    result = Demo(
        boards,
        outcomes,
        verification,
        compiled.ideal,
        rates,
        tunings[-1],
        tunings=tunings,
        beam_split=split,
        flawed=flawed,
        confirmed=confirmed,
    )
    if picture:
        plot_curves(result.curves(), picture)
    return result
