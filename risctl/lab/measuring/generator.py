"""A bench's signal generator, for as long as a run lasts."""

import math
from contextlib import ExitStack

from drivers.instruments.generator import Generator
from drivers.instruments.meter import Request
from drivers.mock.analyser import AnalyserDevice
from drivers.mock.wire import Wire
from risctl.bench.instruments import generator_commands
from risctl.bench.model import Bench
from risctl.lab.measuring.links import named_errors, open_link


def switch_on(bench: Bench, run: ExitStack | None) -> None:
    """Send the bench's tone, if it has a generator, until `run` closes; or else until its `connect` block does."""
    if (keys := bench.file.generator) is None:
        return
    session = bench.open_session
    closing, kept = (session.closing, session.kept) if session else (run, {})
    assert closing is not None

    def switch_off() -> None:
        with named_errors("generator"):
            kept[Generator].switch_off()

    with named_errors("generator"):
        if Generator not in kept:
            commands = generator_commands(keys, bench.path)
            link = open_link(
                closing,
                "generator",
                keys.address,
                keys.port.line(),
                lambda: Wire(AnalyserDevice(commands, extra=keys.setup)),
            )
            power_dbm, limit_dbm = (10 * math.log10(watts * 1e3) for watts in (bench.scene.power_w, keys.limit))
            request = Request(setup=keys.setup, power_dbm=power_dbm, limit_dbm=limit_dbm)
            kept[Generator] = Generator(link, [commands], request)
            if session:
                closing.callback(switch_off)
        if run:
            run.callback(switch_off)
        kept[Generator].switch_on(bench.tone_hz)
