"""What the model predicts for a batch, and the derivative of that by each term.

Arrays have the axes (frequency, pattern, entry of the term). A term of complex numbers has the complex derivative.
"""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from sim.basics import Array, phasor
from sim.coupling import falling_kernel, kernel_slopes
from sim.interpolation import interpolated
from sim.learning.readings import Batch
from sim.model.bench import BenchModel
from sim.model.board import CURVE_ORDERS, NEPER_PER_DB, code_bits, curve_knots, set_delays_s
from sim.model.cable import RESPONSE_ORDERS, cable_gain, level_at
from sim.model.flaws import over_band
from sim.model.hardware import Control
from sim.model.paths import Cells, Passage, Patterns, some_patterns
from sim.model.room import SHAPE_ROWS
from sim.model.terms import SPAN, Term

Slopes = Iterator[tuple[Term, Array]]
_TOLERANCE = 1e-4
"""How exactly coupled cells are solved: well under the least noise that a fit assumes."""
_FIRST_PASSES, _FURTHER_PASSES = 6, 1
"""An error in a derivative only slows the fit. So the way back through coupled cells gets nearer with each step."""

Memory = dict[tuple[object, ...], Array]
"""The waves in coupled cells at the last step of a fit, from which the next step starts."""


class Forward:
    """One batch under a model. Only the terms that are `wanted` get a derivative."""

    def __init__(
        self, model: BenchModel, batch: Batch, wanted: Collection[Term] = (), memory: Memory | None = None
    ) -> None:
        self.model, self.batch, self.wanted, self.memory = model, batch, wanted, {} if memory is None else memory
        self.paths, self.frequencies_hz = batch.paths(model, _TOLERANCE), batch.sweeps.frequencies_hz
        self.center_hz = model.scene.band.center_hz
        self.turn = -2j * np.pi * (self.frequencies_hz - self.center_hz)[:, None, None]
        """The derivative of a wave's logarithm by a delay that keeps its phase at the centre frequency."""
        self._wave_shares: dict[int, Array] = {}

    def blocks(self) -> Iterator["Block"]:
        return (Block(self, rows) for rows in self.paths.blocks(len(self.batch.sweeps.measured), each_frequency=True))

    def predicted(self) -> Array:
        """Complex S (P, M)."""
        return np.concatenate([block.predicted.T for block in self.blocks()])

    @cached_property
    def cable(self) -> Array:
        """The cable's gain (M,), with what this run has of its own."""
        values, batch = self.model.values, self.batch
        level, phase_rad, delay_s = (values.number(batch.run_term(f"run_{key}")) for key in ("level", "phase", "delay"))
        gain = cable_gain(values, batch.place, batch.sweeps.chain, self.center_hz, self.frequencies_hz)
        return np.asarray(gain * np.exp(level + 1j * phase_rad + self.turn[:, 0, 0] * delay_s))

    def wave_shares(self, index: int) -> Array:
        """What each cell adds to each wave of a surface's room, alone and times each shape: (M, N, waves × 6)."""
        if index not in self._wave_shares:
            room = self.model.room(index, self.batch.place, self.batch.part(index))
            shares = room.waves(self.frequencies_hz) * self.paths.sight[index][:, None]
            weighed = shares[:, :, None] * np.vstack([np.ones(shares.shape[2]), room.shapes])
            self._wave_shares[index] = weighed.reshape(len(shares), -1, shares.shape[2]).mT
        return self._wave_shares[index]

    def at_knots(self, term: Term) -> Array:
        """Which of a place's frequencies each of the batch's is, (M, 1, knots)."""
        known_hz = self.model.values.get(term.named("frequencies"), self.frequencies_hz)
        return interpolated(self.frequencies_hz, known_hz, np.eye(len(known_hz)))[:, None]


class Block:
    """Some patterns of a batch. A reading is `scale` times the `field`, (M, P) each."""

    def __init__(self, forward: Forward, rows: slice) -> None:
        self.forward, self.rows, self.batch, paths = forward, rows, forward.batch, forward.paths
        self.patterns: Patterns = some_patterns(self.batch.sweeps.patterns, rows)
        self.ages = self.batch.sweeps.ages[rows]
        self.feed = paths.feed(self.patterns)
        self.beam = self.feed * paths.cells[0].gain
        self.passages = {index: self._passage(index) for index in self.batch.geometry.hops}
        self.through = {index: paths.through(index, passage) for index, passage in self.passages.items()}
        field = sum(self.through.values(), (self.beam * paths.static[:, None]).sum(2))
        drift = phasor(forward.model.values.number(self.batch.run_term("drift")) * self.ages)
        self.scale = forward.cable[:, None] * drift
        self.field = np.broadcast_to(field, self.scale.shape)

    def _key(self, *what: object) -> tuple[object, ...]:
        return self.batch, self.rows.start, *what

    def _passage(self, index: int) -> Passage:
        memory, key = self.forward.memory, self._key(index, "lit")
        passage = self.forward.paths.passage(index, self.beam, self.patterns, memory.get(key))
        if passage.cells.coupling is not None:
            memory[key] = passage.lit
        return passage

    @property
    def predicted(self) -> Array:
        return np.asarray(self.scale * self.field)

    def _to_receiver(self, index: int) -> Array:
        """The gain (M, P or 1, N) from each cell to the receiver, with all bounces among coupled cells."""
        passage, onward = self.passages[index], self.forward.paths.onward[index][:, None]
        if (coupling := passage.cells.coupling) is None:
            return np.asarray(onward)
        memory, key = self.forward.memory, self._key(index, "back")
        passes = _FURTHER_PASSES if key in memory else _FIRST_PASSES
        memory[key] = coupling.nearer(passage.weights * passage.cells.gain, onward, memory.get(key), passes)
        return memory[key]

    def _of_line(self, own: Term, control: Control, codes: Array, by_line: Array) -> Slopes:
        set_s, by_delay = set_delays_s(control), by_line * (-2j * np.pi * self.forward.frequencies_hz[:, None, None])
        side = control.sides[0]
        yield own._replace(name="delay_step", part=side), (by_delay * set_s[codes]).sum(2, keepdims=True)
        loss = -NEPER_PER_DB * set_s[codes] / (set_s.max() or 1)
        yield own._replace(name="delay_loss", part=side), (by_line * loss).sum(2, keepdims=True)
        by_bit = by_delay[..., None] * code_bits(control).T.take(codes, axis=0)
        of_bits = own._replace(
            name="delay_bits", part=own.part if own.array == self.forward.model.scene.bs.name else side
        )
        yield of_bits, by_bit.reshape(*by_bit.shape[:2], -1)

    def _of_states(self, own: Term, control: Control, side: int, codes: Array, by_slot: Array) -> Slopes:
        frequencies_hz, values = self.forward.frequencies_hz, self.forward.model.values
        states, curve = own._replace(name="states", part=side), own._replace(name="state_curve", part=side)
        if curve not in self.forward.wanted and states not in self.forward.wanted:
            return
        if control.errors is not None:
            by_slot = by_slot * (1 / control.errors.at(frequencies_hz)[side]).take(codes, axis=1)
        knots = curve_knots(control.count)
        basis = np.eye(control.count) if states in self.forward.wanted else knots.T
        summed = (by_slot.swapaxes(0, 1) @ basis.astype(complex).take(codes, axis=0)).swapaxes(0, 1)
        yield states, summed
        by_knot = summed @ knots.T if states in self.forward.wanted else summed
        orders = over_band(frequencies_hz, values.get(SPAN, np.zeros(2)), CURVE_ORDERS)
        yield curve, (orders[:, None, :, None] * by_knot[:, :, None]).reshape(*by_knot.shape[:2], -1)

    def _of_board(self, index: int, cells: Cells, by_gain: Array, by_inner: Array | None) -> Slopes:
        """The derivatives by a board's terms.

        They follow from the derivative `by_gain` of each cell, and from that `by_inner`: by the logarithm of the
        cell's weight before a combiner.
        """
        if (hardware := cells.hardware) is None:
            return
        values, own = self.forward.model.values, self._board_term(index)
        shares = by_gain * cells.gain
        if own.named("size") in self.forward.wanted:
            line_phase_rad = values.get(own.named("line_phase"), np.zeros(hardware.grid.group_count))
            phase_rad = values.get(own.named("phase"), 0) + hardware.grid.spread(line_phase_rad)
            yield own.named("size"), by_gain * phasor(phase_rad)
        if own.named("phase") in self.forward.wanted:
            yield own.named("phase"), 1j * shares
        by_line = hardware.grid.gather(shares)
        yield own.named("line_phase"), 1j * by_line
        yield own.named("line_delay"), self.forward.turn * by_line
        own_codes = self.batch.geometry.own_codes(index, self.patterns[index])
        for number in cells.tables:
            control, term = hardware.controls[number], own._replace(number=number)
            codes = control.acting(own_codes[number])
            if control.delay_s is not None:
                yield from self._of_line(term, self.forward.model.boards[index].controls[number], codes, by_line)
            else:
                by_cell = by_inner if by_inner is not None and hardware.is_inner(control) else shares
                yield from self._of_states(term, control, cells.side, codes, control.gather(by_cell))

    def _board_term(self, index: int) -> Term:
        return Term("", self.forward.model.scene.arrays[index].name, self.batch.part(index))

    def _of_coupling(self, index: int, by_arriving: Array) -> Slopes:
        scene, own, passage = self.forward.model.scene, self._board_term(index), self.passages[index]
        if own.named("coupling") not in self.forward.wanted:
            return
        surface, fields = scene.surfaces[index - 1], np.broadcast_arrays(by_arriving, passage.leaving)
        by_offset = kernel_slopes(surface.elements, *fields)
        yield own.named("coupling_by_offset"), by_offset
        yield own.named("coupling"), by_offset @ falling_kernel(surface.pitch_m, scene.band.wavelength_m).reshape(-1, 1)

    def _of_room(self, index: int) -> Slopes:
        forward, own = self.forward, self._board_term(index)
        room = forward.model.room(index, self.batch.place, own.part)
        sums = self.passages[index].leaving @ forward.wave_shares(index)
        sums = sums.reshape(*sums.shape[:2], len(room.amplitudes), -1)
        yield room.term("echo_gain"), sums[:, :, 1:, 0]
        sums = sums * room.amplitudes[:, None]
        yield room.term("echo_delay"), forward.turn * sums[:, :, 1:, 0]
        whole = self.through[index][..., None]
        yield room.term("path_gain"), whole / room.path_gain
        yield room.term("path_delay"), forward.turn * whole
        for name, rows in SHAPE_ROWS.items():
            factor = 1 if name == "taper" else 1j * forward.frequencies_hz[:, None, None, None] / forward.center_hz
            by_shape = sums[..., 1:][..., rows] * factor
            yield own.named(name), by_shape.sum(2)
            yield room.term(name), by_shape[:, :, 0]
            yield room.term(name)._replace(place=room.place.at_any_angle), by_shape[:, :, 0]
            yield room.term(f"echo_{name}"), by_shape[:, :, 1:].reshape(*sums.shape[:2], -1)
        by_stray = (self.beam * self.batch.geometry.stray_units[index][:, None]).sum(2, keepdims=True)
        by_stray = by_stray * np.exp(-level_at(forward.model.values, room.place))
        yield room.term("stray"), by_stray
        yield room.term("stray_ripple"), by_stray * forward.at_knots(room.term("stray_ripple"))

    def _of_cable(self) -> Slopes:
        forward, place, field = self.forward, self.batch.place, self.field[..., None]
        strays = (self.beam * (forward.paths.static - self.batch.geometry.direct)[:, None]).sum(2, keepdims=True)
        for term in (Term("level", place=scope) for scope in (None, place.at_any_angle, place)):
            yield term, field - strays
        yield Term("chain_level", part=self.batch.sweeps.chain), field
        yield self.batch.run_term("run_level"), field
        yield self.batch.run_term("run_phase"), 1j * field
        yield self.batch.run_term("run_delay"), forward.turn * field
        yield self.batch.run_term("drift"), 1j * self.ages[:, None] * field
        orders = over_band(forward.frequencies_hz, forward.model.values.get(SPAN, np.zeros(2)), RESPONSE_ORDERS)
        yield Term("response"), field * orders[:, None, 1:]
        yield Term("ripple", place=place), field * forward.at_knots(Term("ripple", place=place))

    def _all_slopes(self) -> Slopes:
        paths, hops = self.forward.paths, self.batch.geometry.hops
        feed_is_wanted, by_beam = self._board_term(0).named("phase") in self.forward.wanted, paths.static[:, None]
        yield from self._of_cable()
        for index, passage in self.passages.items():
            by_weight = self._to_receiver(index) * passage.weights
            by_arriving, by_inner = by_weight * passage.cells.gain, None
            if passage.inner is not None:
                by_arriving = passage.grid.mean(by_arriving) * passage.inner
                by_inner = by_arriving * passage.arriving
            if feed_is_wanted:
                by_beam = by_beam + by_arriving @ hops[index].arrive.mT @ hops[index].launch
            if index in self.patterns:
                yield from self._of_board(index, passage.cells, by_weight * passage.lit, by_inner)
                yield from self._of_coupling(index, by_arriving)
                yield from self._of_room(index)
        if feed_is_wanted:
            yield from self._of_board(0, paths.cells[0], by_beam * self.feed, None)

    def slopes(self) -> Slopes:
        """The derivative of the `field` by each wanted term on which it depends."""
        return ((term, slope) for term, slope in self._all_slopes() if term in self.forward.wanted)
