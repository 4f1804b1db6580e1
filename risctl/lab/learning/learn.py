"""From an array's readings to its calibration. What is the board's carries over; what is a place's stays there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.calibration import ArrayCalibration, Calibration, Place, places
from risctl.bench.model import Bench
from risctl.lab.learning.estimator import Check, Estimator, Finding
from risctl.lab.learning.sites import Spot
from risctl.lab.learning.wiring import Witness, are_apart, confirmed, written_wiring
from risctl.maps.schema import WiringTable
from sim.basics import Array
from sim.coupling import REACH
from sim.learning.echoes import wave_share
from sim.learning.ladder import MOST_COUPLED
from sim.learning.model import BOARD, Values
from sim.quantize.flaws import interpolated
from sim.settings import delay_factor
from sim.threads import one_thread

_AGREEMENT, _BY_CHANCE = 0.7, 6


@dataclass(frozen=True, eq=False)
class Learnt:
    """The new `calibration`; what was `fitted`; each spot's findings; and what the readings could not show.

    `wirings` are those that fit, the best first, if the map's does not. Unless `wiring_applied`, they are suspicions.
    """

    calibration: Calibration
    fitted: tuple[str, ...]
    findings: Sequence[Finding]
    check: Check
    limits: list[str]
    wirings: Sequence[WiringTable] = ()
    wiring_applied: bool = False


def _joined(old: Array, old_precision: Array, new: Array, new_precision: Array) -> Array:
    """Two estimates of one board's gains, each with its own common phase. The surer one says whether a cell is dead."""
    old, total = old * np.exp(1j * np.angle(np.vdot(old, new))), np.maximum(old_precision + new_precision, 1e-300)
    mean = (old * old_precision + new * new_precision) / total
    size = (np.abs(old) * old_precision + np.abs(new) * new_precision) / total
    surer = np.where(old_precision > new_precision, old, new)
    return np.where(old * new == 0, surer, np.where(size > 0, size * np.exp(1j * np.angle(mean)), new))


class _Update:
    """An array's entry, and those of the other surfaces, as the findings of one side or chain change them."""

    def __init__(self, bench: Bench, estimator: Estimator, known: ArrayCalibration, values: Values) -> None:
        self._bench, self._estimator, self._values, self._mount = bench, estimator, values, estimator.mount
        self._part = (estimator.side,) if self._mount.index else (0, estimator.models[0].spot.path.chain)
        self._known, self.arrays, self._has_gains = known, dict(bench.calibration.arrays), False
        self.entry = replace(known, places_m=places(bench.scene, self._mount.index))

    def _set(self, **parts: Array) -> None:
        for key, values in parts.items():
            old = getattr(self.entry, key)
            whole = np.zeros(self.entry.gain.shape) if old is None else old.copy()
            whole[self._part] = values.reshape(whole[self._part].shape)
            self.entry = replace(self.entry, **{key: whole})  # type: ignore[arg-type]

    def _elsewhere(self, spot: Spot) -> list[Place]:
        """The places known on this side, but for the spot's own."""
        surface, user = spot.scene.surfaces[spot.path.surface], spot.scene.users[spot.path.user]
        return [
            place
            for place in self.entry.places
            if place.position_m is not None and surface.side_of(tuple(place.position_m)) == spot.side
            if not np.allclose(place.position_m, user.position_m)
        ]

    def _seen_before(self, finding: Finding) -> Array | None:
        """Gains that look like no room and no wiring are the board's after all, if a place well apart had them too."""
        spot = finding.model.spot
        here = np.exp(1j * np.angle(np.asarray(finding.path_gain)[len(spot.frequencies_hz) // 2]))
        if wave_share(here.reshape(self._estimator.grid.shape)) > (np.log(len(here)) + _BY_CHANCE) / len(here):
            return None  # a receiver that is off by as much at both places would give that too
        for place in (place for place in self._elsewhere(spot) if place.path_gain is not None):
            there = np.exp(1j * np.angle(np.asarray(place.path_gain)[len(place.frequencies_hz) // 2].ravel()))
            ends = (tuple(np.asarray(place.position_m)), spot.scene.users[spot.path.user].position_m)
            if abs(np.vdot(there, here)) > _AGREEMENT * len(here) and are_apart(spot.scene, self._mount, *ends):
                return _joined(there, np.ones(1), here, np.ones(1))
        return None

    def gains(self, finding: Finding) -> None:
        cells, varied = finding.cells, finding.model.through.hardware.controls[finding.model.control]
        if cells is None or not cells.the_boards:
            if cells and (gain := self._seen_before(finding)) is not None:
                self._set(gain=gain)
            return
        gain, precision, entry = varied.spread(cells.gain), varied.spread(cells.precision), self.entry
        if (
            entry.precision is not None
            and self._mount.index
            and (self._has_gains or self._elsewhere(finding.model.spot))
        ):
            old, old_precision = entry.gain[self._part].ravel(), entry.precision[self._part].ravel()
            gain, precision = _joined(old, old_precision, gain, precision), old_precision + precision
        self._set(gain=gain, precision=precision)
        self._has_gains = True
        if self._estimator.slots.has_delays:
            self._set(delay_s=cells.delay_s)

    def board(self) -> None:
        estimator, values, entry = self._estimator, self._values, self.entry
        if not estimator.full:
            self._set(gain=entry.gain[self._part].ravel() * estimator.gain(values))
        if values["state", BOARD].any():
            controls = self._mount.hardware.controls
            states = [*entry.states, *[None] * (len(controls) - len(entry.states))]
            old = states[estimator.control]
            factor = (
                np.ones((len(entry.gain), controls[estimator.control].count), complex) if old is None else old.copy()
            )
            factor[estimator.side] *= 1 + estimator.cells.knots @ values["state", BOARD]
            states[estimator.control] = factor
            self.entry = replace(self.entry, states=tuple(states))
        if (kernel := estimator.cells.kernel(values)).any():
            kernels = np.zeros((2, REACH + 1, REACH + 1), complex) if entry.coupling is None else entry.coupling.copy()
            kernels[estimator.side] = kernel
            self.entry = replace(self.entry, coupling=kernels)

    def level(self, findings: Sequence[Finding]) -> None:
        """That of readings at a new place, once two were seen. What the cells' own errors cost is not in it."""
        estimator, values = self._estimator, self._values
        if len({finding.model.spot.seen_at for finding in findings}) < 2:
            return
        level = estimator.level(values)
        if own := [np.abs(finding.level).mean() for finding in findings if finding.cells and finding.cells.the_boards]:
            level = float(np.exp(np.log(own).mean()))
        elif estimator.full:
            level *= abs(estimator.gain(values).mean()) / max(abs(self.entry.gain[self._part].mean()), 0.3)
        self.entry = replace(self.entry, level=level)

    def _path_gain(self, finding: Finding) -> Array | None:
        """In all, and without the delays that the board's part has."""
        estimator, spot, gain = self._estimator, finding.model.spot, finding.path_gain
        delay_s = self.entry.delay_s[self._part].ravel()
        if finding.cells is None:
            if gain is None and not estimator.full:
                return None
            gain = np.ones((len(finding.level), estimator.grid.size)) if gain is None else gain
            if not estimator.full:
                return np.asarray(gain * self._known.gain[self._part].ravel())
        elif gain is None and not self._elsewhere(spot) and len(estimator.full) == 1:
            return None
        else:
            own = finding.model.through.hardware.controls[finding.model.control].spread(finding.cells.gain)
            gain = np.tile(own, (len(finding.level), 1)) if gain is None else gain
            delay_s = delay_s - (finding.cells.delay_s if estimator.slots.has_delays else 0)
        return np.asarray(
            gain * estimator.grid.spread(delay_factor(spot.frequencies_hz - self.entry.center_hz, -delay_s))
        )

    def _others(self, finding: Finding, here: Place) -> None:
        """A place has one stray path and one level, which the latest fit holds. Other surfaces count from that."""
        spot, model = finding.model.spot, finding.model
        user = spot.scene.users[spot.path.user]
        for name, mount in (pair for pair in self._bench.mounts.items() if pair[1].index and pair[0] != spot.name):
            blank = ArrayCalibration.blank(mount.layout, spot.scene, mount.index)
            old = self._bench.calibration.arrays.get(name, blank).place_of(user)
            entry = self.arrays.get(name, blank)
            new = old and replace(old, stray=None, reading_gain=None)
            if name in model.others:
                gain = entry.gain[spot.scene.sides[mount.surface_index, spot.path.user]][None]
                if old and old.path_gain is not None:
                    gain = interpolated(here.frequencies_hz, old.frequencies_hz, old.path_gain)
                factor = finding.others[:, model.others.index(name)] / finding.level
                new = Place(here.user, here.position_m, here.frequencies_hz, None, gain * factor[:, None, None])
                new = replace(new, suspects=old.suspects if old else ())
            if new:
                self.arrays[name] = replace(entry, places=(*(p for p in entry.places if not p.holds_for(user)), new))

    def place(self, finding: Finding, suspects: Sequence[WiringTable]) -> None:
        spot, model = finding.model.spot, finding.model
        user, gain = spot.scene.users[spot.path.user], self._path_gain(finding)
        stray = (finding.static / finding.level - model.rest) / np.where(model.stray_unit, model.stray_unit, np.inf)
        gain = None if gain is None else gain.reshape(-1, *self._estimator.grid.shape)
        here = Place(
            user.name, np.array(user.position_m), spot.frequencies_hz, stray, gain, finding.level, tuple(suspects)
        )
        self.entry = replace(self.entry, places=(*(p for p in self.entry.places if not p.holds_for(user)), here))
        self._others(finding, here)


def _limits(estimator: Estimator) -> list[str]:
    cells, limits = estimator.cells, []
    if cells.group_count < estimator.slots.size:
        groups, kinds = cells.groups.reshape(cells.shape), {"column": 0, "row": 1}
        whole = [kind for kind, axis in kinds.items() if not np.ptp(groups, axis=axis).any()]
        which = f"The cells of each {whole[0]}" if len(whole) == 1 else "Some cells"
        limits.append(
            f"{which} always moved together: the patterns show {cells.group_count} groups of cells, "
            "and nothing of single cells. Patterns that part them are predicted less surely."
        )
    elif not estimator.full:
        limits.append("No place has patterns enough to show each cell; `risctl tune` takes them.")
    if estimator.mount.index and estimator.grid.size > MOST_COUPLED:
        limits.append(f"Coupling is not fitted: that is limited to {MOST_COUPLED} cells.")
    return limits


def _verdict(
    bench: Bench, known: ArrayCalibration, findings: Sequence[Finding], trusted: bool
) -> tuple[list[WiringTable], bool]:
    """The wirings that the readings speak for, if not the present one; and whether that is sure."""
    mount = findings[0].model.spot.mount
    written, surveyed = written_wiring(mount), [finding for finding in findings if finding.wirings]
    present = known.wiring or written
    now = [Witness(f.model.spot.seen_at, f.wirings, f.path_gain) for f in surveyed if f.wirings[0] != present]
    if not now:
        return [], False
    earlier = [Witness(tuple(p.position_m), p.suspects, p.path_gain) for p in known.places if p.position_m is not None]
    if agreed := confirmed(bench.scene, mount, findings[0].model.control, present, [*earlier, *now]):
        return agreed, True
    return list(now[-1].wirings), trusted or (now[-1].wirings[0] == written and not known.wiring_confirmed)


def _confirms_wiring(bench: Bench, known: ArrayCalibration, findings: Sequence[Finding]) -> bool:
    """Whether a wiring from one place, as version 2 stored it, fits at another."""
    fitting = [f.model.spot for f in findings if f.cells and f.cells.the_boards]
    earlier = [tuple(place.position_m) for place in known.places if place.position_m is not None]
    return any(are_apart(bench.scene, spot.mount, spot.seen_at, at) for spot in fitting for at in earlier)


def learn(bench: Bench, spots: Sequence[Spot], trust_wiring: bool = False, rewired: bool = False) -> Learnt:
    """The spots are of one array, and of one side or chain. `rewired` says that its wiring has just been settled."""
    mount = bench.mounts[spots[0].name]
    known = bench.calibration.arrays.get(mount.name) or ArrayCalibration.blank(mount.layout, bench.scene, mount.index)
    with one_thread():
        estimator = Estimator(spots, known)
        rung, values, findings, check = estimator.run()
    suspects, sure = ([], False) if rewired else _verdict(bench, known, findings, trust_wiring)
    if sure:  # all that was known belongs to other cells
        wiring = None if suspects[0] == written_wiring(mount) else suspects[0]
        blank = ArrayCalibration.blank(mount.layout, bench.scene, mount.index)
        calibration = Calibration(
            {**bench.calibration.arrays, mount.name: replace(blank, wiring=wiring, wiring_confirmed=True)}
        )
        again = learn(
            bench.calibrated(calibration),
            [replace(s, bench=s.bench.calibrated(calibration)) for s in spots],
            rewired=True,
        )
        check = (
            replace(again.check, before=check.before, better=again.check.better or check.better)
            if len(check.before) == len(again.check.before)
            else again.check
        )
        return replace(again, check=check, wirings=suspects if wiring else (), wiring_applied=wiring is not None)
    update = _Update(bench, estimator, known, values)
    update.board()
    for finding in findings:
        update.gains(finding)
    update.level(findings)
    for finding in sorted(findings, key=lambda finding: finding.model.spot.measured.size) if mount.index else ():
        if not finding.model.spot.angle_deg:
            doubted = finding.wirings and finding.wirings[0] != (known.wiring or written_wiring(mount))
            update.place(finding, finding.wirings if doubted else ())
    entry = update.entry
    if entry.wiring and not entry.wiring_confirmed:
        entry = replace(entry, wiring_confirmed=trust_wiring or _confirms_wiring(bench, known, findings))
    return Learnt(
        Calibration({**update.arrays, mount.name: entry}), rung.names, findings, check, _limits(estimator), suspects
    )
