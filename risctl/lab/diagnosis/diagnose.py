"""Probes every board over the air, and names its faults."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from risctl.bench.calibration.contents import Calibration
from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.display import some
from risctl.errors import InputError
from risctl.lab.diagnosis.naming import faults_of
from risctl.lab.diagnosis.quick import still_holds
from risctl.lab.diagnosis.reading import Probing, probing, scrambled
from risctl.lab.diagnosis.result import Diagnosis
from risctl.lab.diagnosis.views import Part, fields_of, other_orders, parts_of, sight_of
from risctl.lab.diagnosis.words import worded
from risctl.lab.measuring.instruments import Readers
from risctl.maps.schema import Fault
from risctl.progress import Progress
from sim.basics import Array, evenly_picked
from sim.diagnosis.examine import Findings, examine
from sim.diagnosis.probes import Field, probes_for
from sim.diagnosis.stages import View
from sim.threads import one_thread

_SWEEPS_A_CELL, _SWEEPS_AN_ARRAY = 8, 200
"""A cell's share and each of its bits take a sweep or two; the delay lines' bits and the drift take the rest."""
_REPEATS = 6
"""These readings of one pattern tell the noise from what the fit fails to explain."""
_MOST_CELLS = 1024
"""The work grows with the cube of the cells, and takes about a minute for these."""
_FITTED_SHARES, _MOST_FREQUENCIES, _LEAST_FREQUENCIES = 1024, 8, 3
"""A large board is examined at fewer frequencies, so that it has about this many shares at all of them together."""
_POWERS = (
    "Powers alone show dead cells, stuck bits of phases and amplitudes, and the cells' order. They show no delay line, "
    "and reversed phases read like a board that is turned upside down."
)


def _sweeps(mount: Mount) -> int:
    cells = max(len(control.stuck) for control in mount.hardware.controls)
    if cells > _MOST_CELLS:
        message = f"{mount.name} has {cells:,} cells, and diagnose takes at most {_MOST_CELLS:,}"
        raise InputError(message, "describe each of its boards as a [[surface]] of its own")
    return _SWEEPS_A_CELL * cells + _SWEEPS_AN_ARRAY


class _Diagnostician:
    """Probes one board after another. `bench` has the faults that were found so far, so that its beams hold."""

    def __init__(self, bench: Bench, run: Probing) -> None:
        self.bench, self._run, self._rng = bench, run, np.random.default_rng(0)
        self.unseen, self.doubts, self.notes = list[str](), list[str](), list[str]()
        self._scattered = scrambled(bench, bench.boards, self._rng)

    def _groups(self, part: Part, frequencies_hz: Array, has_phase: bool) -> list[list[Field]]:
        """The fields that are probed together. Those before a combiner move only while the others are in focus."""
        most = 2 * _MOST_CELLS * has_phase  # a power at one frequency tells no delay from a phase
        fields = [field for field in fields_of(part.mount, part.side, frequencies_hz) if field.delay_unknowns <= most]
        fields = fields if has_phase else [replace(field, twin=None) for field in fields]
        inner = [field for field in fields if part.mount.hardware.is_inner(field.control)]
        return [group for group in ([field for field in fields if field not in inner], inner) if group]

    def _views(self, part: Part, sweeps: int) -> Iterator[View]:
        """Takes the readings of one part."""
        assert part.path is not None
        mount, path, run = part.mount, replace(part.path, bench=self.bench), self._run
        held = self._scattered | path.focused()
        repeats = run.read(path, [held | {mount.name: self._scattered[mount.name]}] * _REPEATS)
        has_phase = np.iscomplexobj(repeats)
        count = np.clip(_FITTED_SHARES // len(part.cells), _LEAST_FREQUENCIES, _MOST_FREQUENCIES)
        picked = evenly_picked(repeats.shape[1], count)
        frequencies_hz = run.frequencies_of(repeats)[picked]
        for fields in (groups := self._groups(part, frequencies_hz, has_phase)):
            share = len(part.cells) / mount.layout.grid.size
            probes = probes_for(fields, share, (sweeps - _REPEATS) // len(groups), has_phase, self._rng)
            registers = mount.layout.pack_many(probes.codes(mount.layout.unpack(held[mount.name])))
            measured = run.read(path, [held | {mount.name: row.tobytes()} for row in registers])
            sight = None
            if self.bench.scene.channel is None and not mount.layout.grid.combined:
                sight = sight_of(path.scene, min(mount.index, 1), probes.fields[0].control, frequencies_hz)
            yield View(mount.layout.grid, part.cells, probes, sight, measured[:, picked], repeats.var(0, ddof=1).mean())
        if not has_phase and _POWERS not in self.notes:
            self.notes.append(_POWERS)

    def _note(self, part: Part, found: Findings) -> None:
        assert part.path is not None
        user = self.bench.users[part.path.user]
        if found.is_unclear:
            self.doubts.append(
                f"the readings at {user} hardly follow the patterns on {part.name}; check the board's supply, the "
                "cables, instrument.parameter and the boards that light it, or raise the power and narrow if_bandwidth"
            )
        elif found.unexplained:
            self.doubts.append(
                f"no fault explains the readings of {part.name} at {user}, and {found.unexplained:.0%} of their "
                "variance is left; check the map against the firmware, and that nothing moved during the run"
            )
        if faint := [divmod(cell, part.mount.layout.grid.shape[1]) for cell in found.faint]:
            self.unseen.append(f"on {part.name}, the cells {some(faint)} are dead or lie in a fade of the room")

    def _note_unseen(self, mount: Mount, parts: Sequence[Part], findings: Sequence[Findings]) -> None:
        self.unseen += [f"{part.name}, since no instrument reads it" for part in parts if part.path is None]
        untested, too_fine = [], []
        for number, (placed, control) in enumerate(zip(mount.layout.controls, mount.hardware.controls, strict=True)):
            hidden = [set(found.hidden_bits[number]) for found in findings if number in found.hidden_bits]
            if not hidden and control.count > 1 and (control.stuck < 0).any():
                untested.append(placed.field.name)
            elif hidden and (bits := sorted(set.intersection(*hidden))):
                too_fine.append(f"{placed.field.name} {bits}")
        if untested := untested + [placed.field.name for placed in mount.layout.followers]:
            self.unseen.append(f"the fields {', '.join(untested)} of {mount.name}")
        if too_fine:
            self.unseen.append(
                f"whether single cells or lines of {mount.name} have lost the bits {', '.join(too_fine)}"
            )

    def faults(self, mount: Mount, sweeps: int) -> list[Fault]:
        parts, others = parts_of(self.bench, mount, self._run.pairs), other_orders(mount.layout)
        read = [part for part in parts if part.path]
        views = [(part, view) for part in read for view in self._views(part, sweeps // len(read))]
        with one_thread():
            order, findings = examine([view for _, view in views], [order for _, order in others])
        seen = [(part, found) for (part, _), found in zip(views, findings, strict=True)]
        for part, found in seen:
            self._note(part, found)
        self._note_unseen(mount, parts, findings)
        faults = faults_of(mount, seen)
        if order is not None:
            faults.insert(0, others[order][0])
            self.notes.append(
                f"An antenna that is not at its stated place, or whose line of sight is blocked, can read like another "
                f"order of the cells of {mount.name}. To be sure, diagnose again with the receiver at another place."
            )
        as_it_is = mount.with_faults(faults, self.bench.scene.band) if faults else mount
        self.bench = replace(self.bench, mounts={**self.bench.mounts, mount.name: as_it_is})
        return [worded(fault, mount.name, mount.layout, _POWERS in self.notes) for fault in faults]


def _as_built(bench: Bench) -> Mapping[str, Mount]:
    """The boards as their maps would have them without any fault."""
    return {name: mount.with_faults((), bench.scene.band) for name, mount in bench.mounts.items()}


def diagnose(
    bench: Bench,
    *,
    reader: Readers | None = None,
    quick: bool = False,
    progress: Progress | None = None,
    check_lag: bool = True,
) -> Diagnosis:
    """Name what is wrong with the boards, by probing every field over the air. The boards are restored.

    An array of N cells takes 8N + 200 readings, or more if nearly every cell has a delay line. It needs no
    calibration. With `quick`, 24 readings tell
    whether the bench's calibration still holds.
    """
    bench.need_boards()
    bench.need_free_codes("diagnosing", bench.boards)
    if quick:
        return still_holds(bench, reader, progress, check_lag)
    plain = replace(bench, mounts=_as_built(bench), calibration=Calibration())
    sweeps = {name: _sweeps(mount) for name, mount in plain.mounts.items()}
    with probing(bench, "diagnose", reader, progress, check_lag) as run:
        spent = -(-run.check_lag(plain, [user for user, _ in run.pairs]) // len(sweeps))
        run.expect(sum(sweeps.values()) - spent * len(sweeps))
        doctor = _Diagnostician(plain, run)
        # The base station comes last, since it is seen through the beam of a surface.
        mounts = sorted(plain.mounts.values(), key=lambda mount: not mount.index)
        found = [fault for mount in mounts for fault in doctor.faults(mount, sweeps[mount.name] - spent)]
    layouts = {name: mount.layout for name, mount in bench.mounts.items()}
    return Diagnosis.of(run.count, found, layouts, unseen=doctor.unseen, doubts=doctor.doubts, notes=doctor.notes)
