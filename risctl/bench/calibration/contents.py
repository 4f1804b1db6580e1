"""What a calibration holds: the fitted values of a bench's model, and the readings that they were fitted to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from risctl.bench.calibration.description import Description, bears_on_cells
from risctl.maps.schema import WiringTable
from sim.basics import Array, Point
from sim.learning.spread import Spread
from sim.model.terms import KINDS
from sim.model.values import Term, Values


@dataclass(frozen=True, eq=False)
class CalibratedArray:
    """The map and frequency with which an array was measured, and its `wiring` if that is not the map's.

    `serials` has the serial number of each of its physical boards that reports one, by the board's name.
    """

    map_id: str
    center_hz: float
    on_mock: bool = False
    wiring: WiringTable | None = None
    wiring_confirmed: bool = False
    serials: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Record:
    """The readings of one run, from one RF chain to one place, for P patterns at the same M frequencies.

    `registers` has each array's bytes, (P, bytes). `measured` (P, M) is the complex S-parameter, or only its magnitude.
    `ages` (P,) runs from 1 at the run's start to 0 at its end. The patterns that are `held_out` (P,) test the fit, and
    play no part in it. A record is `superseded` once a later run at its place has disagreed with it; the fit then
    learns from it only about the boards, and not about the room.
    """

    run: int
    user: str
    position_m: Point
    table_deg: float | None
    chain: int
    frequencies_hz: Array
    registers: Mapping[str, Array]
    measured: Array
    ages: Array
    held_out: Array
    superseded: bool = False

    @property
    def where(self) -> tuple[Point, float]:
        return self.position_m, self.table_deg or 0.0

    def only(self, rows: Array) -> "Record":
        registers = {name: data[rows] for name, data in self.registers.items()}
        parts = {key: getattr(self, key)[rows] for key in ("measured", "ages", "held_out")}
        return replace(self, registers=registers, **parts)

    def patterns(self) -> list[bytes]:
        """For each reading, the registers of all boards joined into one string of bytes."""
        return [row.tobytes() for row in np.hstack([self.registers[name] for name in sorted(self.registers)])]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fitted `values` of a bench's model, their uncertainty (`spread`), and the `records` of readings behind them.

    The next fit takes those records too, which makes this calibration its exact prior. `seen` has a mark for every
    reading that was ever given, so that none counts twice. `inherited` are the values that were learnt from readings
    which the calibration no longer holds.
    """

    arrays: Mapping[str, CalibratedArray] = field(default_factory=dict)
    values: Values = field(default_factory=Values)
    spread: Spread = field(default_factory=Spread)
    records: Sequence[Record] = ()
    inherited: Values = field(default_factory=Values)
    seen: frozenset[int] = frozenset()
    description: Description = field(default_factory=dict)
    """What the bench file and the maps said when the calibration was saved."""
    old_defaults: bool = False
    """Whether the bench file relies on the defaults of the releases before 0.3.0, which this calibration keeps up."""
    changed: Sequence[str] = ()
    """The keys of `description` that the bench which loaded the calibration gives otherwise. It then holds no more."""
    is_missing: bool = False
    """Whether this stands for a file that the bench names, but that does not exist."""

    def as_start(self, refitting: bool = False) -> "Calibration":
        """What a fit may start from. That is the whole calibration, unless its description has changed.

        Then only the errors of the cells are left, on the arrays for which no changed key bears on them. For
        `refitting` the stored readings, what was learnt from those is left out too, so that they do not count twice.
        """
        if not self.changed:
            return replace(self, is_missing=False)
        known = self.inherited if refitting else self.values
        sound = [name for name in self.arrays if not any(bears_on_cells(key, name) for key in self.changed)]
        names = {name for kind in KINDS if kind.of_boards for name in kind.names}
        values = Values({t: v for t, v in known.items() if t.array in sound and t.name in names and t.place is None})
        seen = self.seen if refitting else frozenset()
        return Calibration(self.arrays, values, inherited=values, seen=seen, old_defaults=self.old_defaults)

    def without(self, names: Collection[str]) -> "Calibration":
        """The calibration without what it says of some arrays, and of the places that they served. Its records stay."""
        places = {term.place for term in self.values if term.array in names} - {None}
        places |= {place.at_any_angle for place in places if place}

        def others(values: Mapping[Term, Array]) -> Values:
            return Values({t: value for t, value in values.items() if t.array not in names and t.place not in places})

        return replace(
            self,
            arrays={name: entry for name, entry in self.arrays.items() if name not in names},
            values=others(self.values),
            spread=replace(self.spread, draws=others(self.spread.draws)),
            inherited=others(self.inherited),
        )
