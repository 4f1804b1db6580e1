"""The whole job on the paper's bench and mock boards."""

from dataclasses import dataclass, replace

from drivers.transaction import Outcome
from risctl.files.bench import build_bench, example_path
from risctl.lab.boards import Verification, push, read, verify
from risctl.lab.mocks import MockLab
from risctl.lab.tune import Tuning, tune
from risctl.parsing.text import read_toml
from risctl.results import Rates
from risctl.workflows.compile import compile_image
from risctl.workflows.design import evaluate


@dataclass(frozen=True, eq=False)
class Demo:
    """`boards` gives each board's map and address; `read_back` the rates of the registers read from them."""

    boards: dict[str, tuple[str, str]]
    outcomes: dict[str, Outcome]
    verification: Verification
    ideal: Rates
    read_back: Rates
    tuning: Tuning


def demo() -> Demo:
    """Design, compile, push over pyserial and PyVISA, read back; then tune one surface whose mock has hidden flaws."""
    path = example_path("paper")
    flaws = {"phase_error": "60 deg", "dead": "3 %", "snr": "30 dB"}
    bench = build_bench(read_toml(path) | {"instrument": {"user": "r2"}, "virtual": flaws}, path, calibrated=False)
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
