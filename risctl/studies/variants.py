"""A bench with other hardware than it has, and its best design. `compare`, `budget` and `sweep` all vary it so."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from risctl.bench.model import Bench
from risctl.files.settings import Settings as StoredSettings
from risctl.planning.design import merit, surpassed
from sim.model.hardware import Hardware, Rounding
from sim.optimise import Method
from sim.optimise.design import design
from sim.quantize.nearest import delay_shortfall
from sim.quantize.resizing import Part, controls_of, on_grid, one_sided, with_bits
from sim.quantize.rounding import Quantized, quantize
from sim.rates import Objective, ObjectiveName
from sim.scene import Scene, Surface
from sim.settings import Settings

Blocks = tuple[int, int] | None
"""A surface's sub-surfaces, down and across; None without delay lines."""
OBJECTIVES = {"sum-rate": "sum rate", "max-min": "least rate of a user", "proportional": "geometric mean of the rates"}
"""What `as_rate` gives, in words."""


def as_rate(scene: Scene, objective: ObjectiveName, value: float) -> float:
    """An objective's value as a reader expects it: the sum rate's is a sum, where the searches take a mean."""
    return value * float(Objective.of(scene, objective).weights.sum()) if objective == "sum-rate" else value


@lru_cache(maxsize=1)
def ideal_of(scene: Scene, objective: ObjectiveName, method: Method) -> Settings:
    """The design. The last one is kept, for the variants that differ only in their boards' bits."""
    return design(scene, objective, method).settings


@dataclass(frozen=True, eq=False)
class Outcome:
    """A variant's `ideal` settings, and the `real` codes if it has any board. `clips` says that delays did not fit.

    `best` is the objective's value for the settings, and `reached` that for the codes.
    """

    ideal: Settings
    best: float
    real: Quantized | None
    reached: float
    clips: bool

    @property
    def state(self) -> Settings | Quantized:
        return self.real or self.ideal


def _half(surface: Surface, side: int) -> Surface:
    """One of two surfaces that lie side by side in this one's place, each for one side. A lone column is cut across."""
    axis = int(surface.elements[1] > 1 and (surface.elements[1] % 2 == 0 or surface.elements[0] % 2 == 1))
    whole = surface.elements[axis]
    count = (whole + 1 - side) // 2
    offset_m = (side - 0.5) * (whole - count) * surface.pitch_m[axis] * surface.axes[1 - axis]

    def halved(blocks: Blocks) -> Blocks:
        """Blocks of the same size, or of the next that fits."""
        if blocks is None:
            return None
        fitting = min(n for n in range(1, count + 1) if count % n == 0 and n * whole >= blocks[axis] * count)
        return (blocks[0], fitting) if axis else (fitting, blocks[1])

    return replace(
        surface,
        name=f"{surface.name} {side}",
        position_m=tuple(surface.position_m + offset_m),
        elements=(surface.elements[0], count) if axis else (count, surface.elements[1]),
        subsurfaces=halved(surface.subsurfaces),
        usable_sides=(side,),
        phase_blocks=halved(surface.phase_blocks),
        split_blocks=None,
    )


@dataclass(frozen=True, eq=False)
class Variant:
    """A scene, and the `boards` of its arrays by their index. Boards are as their maps say, without a calibration."""

    scene: Scene
    boards: Mapping[int, Hardware]

    @classmethod
    def of(cls, bench: Bench) -> "Variant":
        return cls(bench.scene, {mount.index: mount.hardware for mount in bench.mounts.values()})

    def _on(self, scene: Scene) -> "Variant":
        return Variant(scene, {i: on_grid(board, scene.arrays[i].grid) for i, board in self.boards.items()})

    def divided(self, blocks: Sequence[Blocks]) -> "Variant":
        """With these sub-surfaces on each surface."""
        surfaces = (replace(s, subsurfaces=own) for s, own in zip(self.scene.surfaces, blocks, strict=True))
        return self._on(replace(self.scene, surfaces=tuple(surfaces)))

    def without_delays(self) -> "Variant":
        plain = self.divided([None] * len(self.scene.surfaces))
        return plain._on(replace(plain.scene, bs=replace(self.scene.bs, delays_per_chain=None)))

    def without_surface_boards(self, station: Hardware | None) -> "Variant":
        """With ideal surfaces that no board limits, and this board at the base station."""
        surfaces = (replace(s, usable_sides=(0, 1), max_delay_s=math.inf) for s in self.scene.untied().surfaces)
        return Variant(replace(self.scene, surfaces=tuple(surfaces)), {0: station} if station else {})

    def bits(self, part: Part, arrays: Iterable[int]) -> list[int]:
        """The bits of this part, on each of these arrays that has a board with it."""
        found = (controls_of(self.boards[index], part) for index in arrays if index in self.boards)
        return [(controls[0].count - 1).bit_length() for controls in found if controls]

    def with_bits(self, part: Part, bits: int, arrays: Iterable[int]) -> "Variant":
        changed = {index: with_bits(self.boards[index], part, bits) for index in arrays if index in self.boards}
        return replace(self, boards={**self.boards, **changed})

    def as_pairs(self) -> "Variant":
        """Each surface that has both sides as two halves, of which one only reflects and one only transmits."""
        surfaces: list[Surface] = []
        boards = {0: self.boards[0]} if 0 in self.boards else {}
        for index, surface in enumerate(self.scene.surfaces, 1):
            is_cut = len(surface.usable_sides) == 2 and surface.grid.size > 1
            for side, own in enumerate([_half(surface, 0), _half(surface, 1)] if is_cut else [surface]):
                surfaces.append(own)
                if board := self.boards.get(index):
                    boards[len(surfaces)] = on_grid(one_sided(board, side), own.grid) if is_cut else board
        return Variant(replace(self.scene, surfaces=tuple(surfaces)), boards)

    def parts(self, part: Part) -> int:
        """How many delay lines or phase shifters all arrays have. An ideal array has one layer on each side."""
        count = 0
        for index, array in enumerate(self.scene.arrays):
            grid, sides = array.grid, len(array.usable_sides) if isinstance(array, Surface) else 1
            if part == "delay" and not grid.has_delays:
                continue
            if board := self.boards.get(index):
                kinds = ("delay",) if part == "delay" else ("phase", "state")
                count += sum(len(control.stuck) for control in board.controls if control.kind in kinds)
            else:
                count += sides * (grid.group_count if part == "delay" else grid.size)
        return count

    def outcome(
        self,
        objective: ObjectiveName,
        rounding: Rounding = "aware",
        method: Method = "joint",
    ) -> Outcome:
        """Design and round. A higher peak that the rounding finds becomes the ideal."""
        ideal = ideal_of(self.scene, objective, method)
        best = merit(self.scene, ideal, objective)
        if not self.boards:
            return Outcome(ideal, best, None, best, clips=False)
        real = quantize(self.scene, ideal, dict(self.boards), objective, rounding)
        clips = any(delay_shortfall(ideal.arrays[index], board) for index, board in self.boards.items())
        reached, stored = merit(self.scene, real, objective), StoredSettings(self.scene, ideal)
        if method == "joint" and reached > best and (better := surpassed(self.scene, stored, real, objective)):
            ideal, best = better.settings.values, merit(self.scene, better.settings.values, objective)
        return Outcome(ideal, best, real, reached, clips)

    def at_least(self, own: Outcome, simpler: Outcome, objective: ObjectiveName) -> Outcome:
        """The own outcome; but if that of a variant with fewer delay lines is better, with the top of its peak."""
        if self.scene.has_limits or simpler.best <= own.best:
            return own
        arrays = []
        for array, settings in zip(self.scene.arrays, simpler.ideal.arrays, strict=True):
            grid = array.grid
            delay_s = grid.gather(settings.grid.spread(settings.delay_s)) / grid.group_size
            arrays.append(replace(settings, grid=grid, delay_s=np.asarray(delay_s)))
        rival = replace(simpler.ideal, arrays=tuple(arrays))
        rivals = rival, design(self.scene, objective, start=rival).settings
        outcomes = (replace(own, ideal=ideal, best=merit(self.scene, ideal, objective)) for ideal in rivals)
        return max(own, *outcomes, key=lambda one: one.best)
