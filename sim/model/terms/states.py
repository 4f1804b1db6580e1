"""How the states of a phase shifter, a split or an attenuator differ from the map's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, decibels
from sim.model.flaws import over_band
from sim.model.hardware import Hardware
from sim.model.kind import Kind
from sim.model.linearised import Block
from sim.model.terms.cells import LEAST_DEG
from sim.model.unknowns import Coverage, Part, Unknown
from sim.model.values import SPAN, Term, Values

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_ORDERS = 3
"""A state's error may be constant, slope and bend over the band. That follows a switched line to within 1 %."""
_KNOTS = 8
"""A smooth curve over the codes has this many knots. A control with no more codes always has its states fitted."""
_MOST_STATES = 64
"""A control with more codes is a DAC or a fine shifter, whose errors run smoothly over the codes."""


@cache
def _knots(count: int) -> Array:
    """How each knot of a smooth curve acts on each of `count` codes, (knots, codes). Few codes are all knots."""
    knots = np.linspace(0, count - 1, min(count, _KNOTS))
    return np.array([np.interp(np.arange(count), knots, row) for row in np.eye(len(knots))])


def _coefficients(values: Values, own: Term, count: int) -> Array:
    """The factor of each code on one side, as coefficients (orders, codes) of polynomials over the band."""
    coefficients = np.zeros((_ORDERS, count), complex)
    coefficients[0] = 1 + values.get(own.named("states"), 0)
    if (curve := values.get(own.named("state_curve"))) is not None:
        coefficients[: len(curve)] += curve @ _knots(count)
    return coefficients


def _factors(span_hz: Array, coefficients: Array, frequencies_hz: Array, codes: Array | slice) -> Array:
    """The factors (..., M or 1, codes) that coefficients (..., orders, codes) stand for."""
    if not coefficients[..., 1:, :].any():
        return coefficients[..., :1, codes]
    return np.asarray(over_band(frequencies_hz, span_hz, _ORDERS) @ coefficients[..., codes])


class StateErrors(Kind):
    """Each state is multiplied by 1 + its own error, `states`, + `state_curve`, which is smooth over codes and band.

    All cells of a side, and all chains of a base station, have the same errors.
    """

    names, words, of_boards = ("states", "state_curve"), "states", True

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        controls, name = list(board.controls), model.scene.arrays[index].name
        for number, control in enumerate(controls):
            owners = [Term("", name, side, number) for side in range(board.grid.sides)]
            if any(model.values.has_any(own.named(key)) for own in owners for key in self.names):
                coefficients = np.array([_coefficients(model.values, own, control.count) for own in owners])
                error = partial(_factors, model.values.get(SPAN, np.zeros(2)), coefficients)
                controls[number] = replace(control, errors=(*control.errors, error))
        return replace(board, controls=tuple(controls))

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for part in coverage.parts:
            for number, count in ((n, c.count) for n, c in coverage.controls(part).items() if c.delay_s is None):
                own = Term("", part.own.array, part.side, number)
                unknown = partial(Unknown, batches=part.batches, is_complex=True, is_centred=True)
                if count <= _MOST_STATES:
                    slope = partial(self._summed, part.index, own, np.eye(count))
                    yield unknown(
                        own.named("states"), usual=np.full(count, 0.08), slope=slope, is_optional=count > _KNOTS
                    )
                if coverage.span_hz or count > _KNOTS:
                    usual, slope = (
                        np.full((_ORDERS, len(_knots(count))), 0.03),
                        partial(self._by_curve, part.index, own, count),
                    )
                    yield unknown(
                        own.named("state_curve"), usual=usual, slope=slope, is_optional=True, is_like_cells=False
                    )

    def _summed(self, index: int, own: Term, basis: Array, block: Block) -> Array:
        """The derivative by numbers that each add a column of the `basis` (codes, n) to the codes' factors."""
        values, codes = block.model.values, block.codes(index, own.number)
        coefficients = _coefficients(values, own, len(basis))
        factors = _factors(values.get(SPAN, np.zeros(2)), coefficients, block.forward.frequencies_hz, slice(None))
        by_slot = block.slot_shares(index, own.number) * (1 / factors).take(codes, axis=1)
        return np.asarray(by_slot.swapaxes(0, 1) @ basis.astype(complex).take(codes, axis=0)).swapaxes(0, 1)

    def _by_curve(self, index: int, own: Term, count: int, block: Block) -> Array:
        by_knot = self._summed(index, own, _knots(count).T, block)
        orders = over_band(block.forward.frequencies_hz, block.model.values.get(SPAN, np.zeros(2)), _ORDERS)
        return np.asarray(orders[:, None, :, None] * by_knot[:, :, None]).reshape(*by_knot.shape[:2], -1)

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        center_hz = np.array([model.scene.band.center_hz])
        for number, control in part.moved_controls.items():
            own = Term("", part.own.array, part.side, number)
            if shown.intersection(map(own.named, self.names)):
                passing = np.flatnonzero(np.abs(control.factor(center_hz)[part.side, 0]) > 1e-3)
                errors = _factors(
                    model.values[SPAN], _coefficients(model.values, own, control.count), center_hz, passing
                )
                off_deg, off_db = np.ptp(np.angle(errors / errors.mean(), deg=True)), np.ptp(decibels(errors))
                if off_deg > LEAST_DEG or off_db > 0.1:
                    yield f"the states of {fields[number]} are off by up to {off_deg:.0f}° and {off_db:.1f} dB"
