"""The gain that each cell has of its own, and the one that all cells of a delay line share."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, phasor
from sim.model.hardware import Hardware
from sim.model.kind import Changes, Fitting, Kind
from sim.model.linearised import Block
from sim.model.unknowns import Coverage, Joins, Part, Unknown
from sim.model.values import Term, Values

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

MOST_CELLS = 4096
"""A fit's matrices grow with the square of the cells, and this many take 3 GB. More are solved without a matrix."""
LEAST_DEG = 1.0
"""An error of phase that is smaller costs no beam a hundredth of a decibel, and is not worth a line of a report."""
_USUAL_SIZE, _USUAL_PHASE_RAD = 0.06, 0.3
"""Ordinary parts differ by half a decibel and by 17°."""
_DEAD_ODDS = 1e-4
"""One cell in a hundred may be dead, and one is called so only at odds of a hundred to one."""


def by_part(model: "BenchModel", index: int, name: str, shape: tuple[int, ...]) -> Array:
    """A term of each side or chain of the array with this index, joined into one array of this shape."""
    parts = np.zeros(shape).reshape(shape[0] if index else model.scene.bs.rf_chains, -1)
    for part, row in enumerate(parts):
        row += np.ravel(model.values.get(Term(name, model.scene.arrays[index].name, part), 0))
    return parts.reshape(shape)


def cell_gains(values: Values, own: Term, count: int) -> Array:
    """The complex gain of each of the `count` cells of one side or chain, without that of its delay line."""
    size, phase_rad = (np.ravel(values.get(own.named(name), np.zeros(count))) for name in ("size", "phase"))
    return np.asarray((1 + size) * phasor(phase_rad))


def dead_cells(values: Values, own: Term) -> Array:
    """The numbers of the dead cells of one side or chain."""
    return np.flatnonzero(values.get(own.named("size"), np.empty(0)) == -1)


def line_delays_s(values: Values, own: Term) -> Array:
    """How late each delay line of one side or chain is against their mean; empty unless a band was swept."""
    delays_s = values.get(own.named("line_delay"), np.empty(0))
    return np.asarray(delays_s - delays_s.mean()) if len(delays_s) else delays_s


def _by_size(shares: Array, values: Values, term: Term) -> Array:
    size = 1 + values.get(term, np.zeros(1))
    return np.asarray(shares * (1 / np.where(size, size, 1)))


def _wrapped(values: Values, of_size: str, of_phase: str) -> Changes:
    """Sizes that are not negative, and phases within half a turn. A gain that is nearly 0 keeps its phase."""
    changes = {}
    for term in (term for term in values if term.name == of_size):
        flipped = values[term] < -1 - 5 * _USUAL_SIZE
        changes[term] = np.where(flipped, -2 - values[term], values[term])
        changes[term.named(of_phase)] = np.angle(phasor(values.get(term.named(of_phase), 0) + np.pi * flipped))
    return changes


def _seem_dead(fit: Fitting, unknown: Unknown, beside: Array | float = 1.0) -> Array:
    """Which entries of a size the readings alone put at 0, rather than at a size like the others'.

    Each entry's whole gain is its own times what stands `beside` it.
    """
    offsets, variances, prior = fit.estimate(unknown.term)
    own = 1 / np.maximum(1 / variances - 1 / prior, 1e-9)  # the variance without the prior
    means, factors = (unknown.gathered(np.broadcast_to(one, unknown.usual.shape)) for one in (unknown.mean, beside))
    sizes = np.abs(1 + means + offsets * own / variances) * factors
    usual = np.percentile(sizes, 60, method="higher")  # so that up to half of them may be dead
    sizes, own = sizes / usual, own * (factors / usual) ** 2
    healthy = own + max(1.5 * np.percentile(np.abs(sizes - 1), 50, method="lower"), _USUAL_SIZE) ** 2
    odds = np.log(_DEAD_ODDS * np.sqrt(healthy / own)) - sizes**2 / (2 * own) + (sizes - 1) ** 2 / (2 * healthy)
    return unknown.spread(odds > 0)


class CellGains(Kind):
    """Each cell's signal is multiplied by (1 + size)·exp(j·phase). A dead cell has a size of -1."""

    names, words, of_boards = ("size", "phase"), "cells", True

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        size, phase_rad = (by_part(model, index, name, board.gain.shape) for name in self.names)
        return board.flawed(gain=(1 + size) * phasor(phase_rad))

    @staticmethod
    def _joins(part: Part) -> Joins:
        """Cells that are too many for a matrix need about a reading with phase each."""
        count = part.moving_together.max() + 1
        if count <= MOST_CELLS:
            return Joins.WITH_CELLS if part.index else Joins.FIRST  # an antenna hides no surface's echo
        return (
            Joins.WITH_MANY_CELLS if sum(len(b.ages) * b.has_phase for b in part.batches) > 0.9 * count else Joins.NEVER
        )

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for part in coverage.parts:
            count, of_size = part.board.grid.size, part.own.named("size")
            joins = Joins.WITH_CELLS if coverage.everything else self._joins(part)
            ties = np.arange(count) if coverage.everything else part.moving_together.copy()
            ties[dead_cells(coverage.model.values, part.own)] = -1
            tied = None if len(np.unique(ties[ties >= 0])) == count else ties
            unknown = partial(Unknown, batches=part.batches, joins=joins, ties=tied)
            yield unknown(
                of_size, usual=np.full(count, _USUAL_SIZE), slope=partial(self._by_size, part), is_centred=True
            )
            yield unknown(
                of_size.named("phase"), usual=np.full(count, _USUAL_PHASE_RAD), slope=partial(self._by_phase, part)
            )

    def _by_size(self, part: Part, block: Block) -> Array:
        return _by_size(block.shares(part.index), block.model.values, part.own.named("size"))

    def _by_phase(self, part: Part, block: Block) -> Array:
        return 1j * block.shares(part.index)

    def tidied(self, model: "BenchModel") -> Changes:
        return _wrapped(model.values, "size", "phase")

    def pruned(self, fit: Fitting) -> Changes:
        """Finds the dead cells: single ones, and all those of a dead line."""
        changes, values = {}, fit.model.values
        for part in (part for part in fit.coverage.parts if part.own.named("size") in fit.unknowns):
            of_cells, of_lines, grid = part.own.named("size"), part.own.named("line_size"), part.board.grid
            lines = np.abs(1 + values.get(of_lines, np.zeros(grid.group_count)))
            dead = _seem_dead(fit, fit.unknowns[of_cells], grid.spread(lines))
            if of_lines in fit.unknowns:
                dead |= grid.spread(_seem_dead(fit, fit.unknowns[of_lines]))
            if (dead := dead & (values[of_cells] != -1)).any():
                gains = np.where(dead, 0, 1 + values[of_cells])
                changes[of_cells] = gains / gains[gains != 0].mean() - 1
        return changes

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        phase = part.own.named("phase")
        if phase in shown and (rms_deg := math.degrees(model.values[phase].std())) > LEAST_DEG:
            yield f"cells off by {rms_deg:.0f}° rms"
        if dead := len(dead_cells(model.values, part.own)):
            yield f"{dead} dead cell{'s' * (dead > 1)}"

    def doubts(self, coverage: Coverage) -> Iterator[str]:
        for part in coverage.parts:
            count, groups = part.moving_together.max() + 1, part.moving_together.reshape(part.board.grid.shape)
            if count < max(len(control.stuck) for control in part.board.controls):
                whole = [name for axis, name in enumerate(("column", "row")) if not np.ptp(groups, axis=axis).any()]
                cells = f"The cells of each {whole[0]}" if part.index and len(whole) == 1 else "Some cells"
                yield f"{cells} always moved together: the patterns show {count} groups, and nothing of single cells."
            elif self._joins(part) == Joins.NEVER:
                yield (
                    f"The cells' own gains are not fitted: with over {MOST_CELLS:,} cells, that needs a reading with "
                    "phase for each cell, as `risctl tune` takes them."
                )
            elif sum(len(batch.ages) * (1 + batch.has_phase) for batch in part.batches) < 1.5 * count:
                yield "The patterns are too few to show each cell; `risctl tune` takes enough."


class LineOffsets(Kind):
    """At every code, a delay line has the factor (1 + line_size)·exp(j·line_phase - j2π(f - fc)·line_delay)."""

    names, words, of_boards = ("line_size", "line_phase", "line_delay"), "delay lines", True
    usual_periods = 0.1
    """A line's usual error of delay, in periods of the carrier."""

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        shape = (board.grid.sides, board.grid.group_count)
        size, phase_rad, delay_s = (by_part(model, index, name, shape) for name in self.names)
        return board.flawed(gain=board.grid.spread((1 + size) * phasor(phase_rad)), delay_s=delay_s)

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        usual = {"line_size": _USUAL_SIZE, "line_phase": _USUAL_PHASE_RAD}
        if coverage.span_hz:
            usual["line_delay"] = self.usual_periods / coverage.model.scene.band.center_hz
        for part in (part for part in coverage.parts if part.board.grid.has_delays and part.board.grid.group_count > 1):
            grid, sizes = part.board.grid, coverage.model.values.get(part.own.named("size"))
            alive = np.ones(grid.group_count, bool) if sizes is None else grid.gather(sizes != -1) > 0
            ties = None if alive.all() else np.where(alive, np.arange(len(alive)), -1)
            for name, size in usual.items():
                term, slope = part.own.named(name), partial(self._slope, part, name)
                yield Unknown(
                    term, part.batches, np.full(len(alive), size), slope, is_centred=name == "line_size", ties=ties
                )

    def _slope(self, part: Part, name: str, block: Block) -> Array:
        shares = block.line_shares(part.index)
        if name == "line_size":
            return _by_size(shares, block.model.values, part.own.named(name))
        return np.asarray(shares * (1j if name == "line_phase" else block.forward.turn))

    def tidied(self, model: "BenchModel") -> Changes:
        return _wrapped(model.values, "line_size", "line_phase")

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        if part.own.named("line_delay") in shown:
            late_s = line_delays_s(model.values, part.own)
            line = int(np.abs(late_s).argmax())
            yield f"line {line} is {abs(late_s[line]) * 1e12:.2g} ps {'late' if late_s[line] > 0 else 'early'}"

    def doubts(self, coverage: Coverage) -> Iterator[str]:
        if not coverage.span_hz and any(part.board.grid.has_delays for part in coverage.parts):
            yield "At one frequency a delay shows only as a phase, so each line's own delay is not known."
