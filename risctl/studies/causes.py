"""Where the loss from ideal settings to real boards comes from. Each cause is priced with the others taken away."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from risctl.bench.model import Bench
from risctl.planning.design import merit
from sim.analysis.attribution import Cause, OneCause, has_control
from sim.channel.model import exact_channel
from sim.model.hardware import Coded, Rounding
from sim.optimise.leap import tied
from sim.optimise.precoder import expected_rates, solve_precoder
from sim.quantize.defects import Defect, defects_of, with_only
from sim.quantize.nearest import shifted_into_range
from sim.quantize.rounding import Quantized, carried_precoder, quantize
from sim.rates import Objective, ObjectiveName, user_rates
from sim.settings import Response, Settings

CONTROLS: dict[str, tuple[bool, Cause]] = {
    "base-station phase": (False, "phase"),
    "base-station delay": (False, "delay"),
    "surface phase": (True, "phase"),
    "surface delay": (True, "delay"),
    "split": (True, "split"),
}
"""Each kind of control: whether it is the surfaces', and what it sets."""
TIES = "control by column or row"


@dataclass(frozen=True, eq=False)
class Pricing:
    """The `ideal` settings of a bench, and how they are rounded and judged."""

    bench: Bench
    ideal: Settings
    objective: ObjectiveName
    rounding: Rounding

    def _rounded_with(self, defects: Collection[Defect]) -> Quantized:
        mounts = self.bench.mounts.values()
        boards = {m.index: with_only(defects, m.hardware, self.bench.hardware(m.name)) for m in mounts}
        return quantize(self.bench.scene, self.ideal, boards, self.objective, self.rounding)

    def _value(self, arrays: list[Response], real: Quantized) -> float:
        """The objective of these arrays, with a precoder that is found as the rounding finds it."""
        scene, goal = self.bench.scene, Objective.of(self.bench.scene, self.objective)
        effective = exact_channel(scene, arrays)
        if self.rounding == "faithful":
            precoder = carried_precoder(scene, self.ideal, arrays)
        else:
            precoder = solve_precoder(effective, goal, scene.power_w, [real.precoder])
        return goal.value(expected_rates(scene, arrays, goal, user_rates(effective.gain, precoder)))

    def _of_controls(self, flawless: Quantized, best: float) -> dict[str, float]:
        lost, center_hz = {}, self.bench.scene.band.center_hz
        for label, (on_surfaces, cause) in CONTROLS.items():
            arrays: list[Response] = list(self.ideal.arrays)
            for index, coded in enumerate(flawless.arrays):
                if isinstance(coded, Coded) and bool(index) == on_surfaces and has_control(coded.hardware, cause):
                    wanted = shifted_into_range(self.ideal.arrays[index], coded.hardware, center_hz)
                    arrays[index] = OneCause(wanted, coded, cause, center_hz)
            if arrays != list(self.ideal.arrays):
                lost[label] = best - self._value(arrays, flawless)
        return lost

    def _tied(self) -> "Pricing":
        """With settings that keep the ties of boards which are controlled by column or row."""
        station, *arrays = self.ideal.arrays
        return replace(self, ideal=replace(self.ideal, arrays=(station, *map(tied, self.bench.scene.surfaces, arrays))))

    def lost(self, real: Quantized, best: float) -> dict[str, float]:
        """By each cause that the bench has, how much of the objective `best` is lost on the way to the `real` codes."""
        scene, pricing, lost = self.bench.scene, self, {}
        if any(surface.ties for surface in scene.surfaces):
            pricing = self._tied()
            tied = merit(scene, pricing.ideal, self.objective)
            lost[TIES], best = best - tied, tied
        mounts = self.bench.mounts.values()
        defects = dict.fromkeys(d for m in mounts for d in defects_of(m.hardware, self.bench.hardware(m.name)))
        flawless = self._rounded_with(()) if defects else real
        lost |= pricing._of_controls(flawless, best)
        for defect in defects:
            flawed = real if len(defects) == 1 else self._rounded_with([defect])
            lost[defect] = merit(scene, flawless, self.objective) - merit(scene, flawed, self.objective)
        return lost
