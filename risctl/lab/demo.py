"""The whole job on the paper's bench and mock boards."""

from dataclasses import dataclass, replace

from drivers.transaction import Outcome
from risctl.bench.loading import example_path
from risctl.bench.model import build_bench
from risctl.display import Shown, Summary, percent, table
from risctl.lab.boards.registers import Verification, push, read, verify
from risctl.lab.learning.tune import Tuning, tune
from risctl.lab.virtual.mocks import MockLab
from risctl.parsing.text import read_toml
from risctl.planning.compile import compile_image
from risctl.planning.design import evaluate
from risctl.planning.results import Rates, rates_table


@dataclass(frozen=True, eq=False, repr=False)
class Demo(Shown):
    """`boards` gives each board's map and address; `read_back` the rates of the registers read from them."""

    boards: dict[str, tuple[str, str]]
    outcomes: dict[str, Outcome]
    verification: Verification
    ideal: Rates
    read_back: Rates
    tuning: Tuning

    def _brief(self) -> str:
        return f"{len(self.boards)} mock boards, {'verified' if self.verification.ok else 'NOT verified'}"

    def tables(self) -> list[Summary]:
        rows = [
            [
                name,
                board_map,
                "PyVISA" if "::" in address else "pyserial",
                address,
                self.outcomes[name].state,
                "DIFFERS" if self.verification.differences[name] else "match",
            ]
            for name, (board_map, address) in self.boards.items()
        ]
        header = ["board", "map", "link", "address", "push", "read-back"]
        rates = rates_table({"ideal": self.ideal, "read back": self.read_back})
        lost = f"Quantization loss: {percent(1 - self.read_back.sum_rate / self.ideal.sum_rate)}."
        tuning = f"Tuning {self.tuning.array} over the air, on a mock with hidden flaws"
        return [
            table("The paper's bench on three mock boards", header, rows),
            replace(rates, notes=[*rates.notes, lost]),
            replace(self.tuning.tables()[0], title=tuning),
        ]


def demo() -> Demo:
    """Design, compile, push over pyserial and PyVISA, read back; then tune one surface whose mock has hidden flaws."""
    path = example_path("paper")
    flaws = {"phase_error": "60 deg", "dead": "3 %", "snr": "30 dB"}
    tables = read_toml(path) | {"instrument": {"user": "r2"}, "virtual": flaws, "logbook": ""}
    bench = build_bench(tables, path, calibrated=False)
    compiled = compile_image(bench)
    with MockLab(bench, via={"bs": "serial", "ris1": "visa", "ris2": "serial"}) as lab:
        live = lab.bench
        outcomes = push(live, compiled.image)
        verification, rates = verify(live, compiled.image), evaluate(live, read(live))
        boards = {name: (mount.layout.map.name, str(mount.address)) for name, mount in live.mounts.items()}
        return Demo(
            boards,
            outcomes,
            verification,
            compiled.ideal,
            replace(rates, unserved=compiled.unserved),
            tune(live, save=False),
        )
