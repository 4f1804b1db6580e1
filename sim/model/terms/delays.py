"""How a delay line's codes differ from its map: the step, the loss, each bit, mismatch at its ends, and leakage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, decibels
from sim.model.hardware import Control, Hardware
from sim.model.kind import Kind
from sim.model.linearised import Block
from sim.model.unknowns import Coverage, Part, Unknown
from sim.model.values import Term

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_NEPER_PER_DB = np.log(10) / 20


class _OfLines(Kind):
    """A kind that has one term for each delay control: one value for all its lines, or one `for_each_line`."""

    words, of_boards = "delay lines", True
    for_each_line = is_complex = False

    def term(self, model: "BenchModel", index: int, number: int, chain: int = 0) -> Term:
        """A surface's term belongs to the first side on which the control acts. Each chain has its own lines."""
        part = model.boards[index].controls[number].sides[0] if index else chain * self.for_each_line
        return Term(self.names[0], model.scene.arrays[index].name, part, number)

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        controls, chains = list(board.controls), range(board.grid.part_count if self.for_each_line and not index else 1)
        for number, control in enumerate(controls):
            terms = [Term(self.names[0], model.scene.arrays[index].name, control.sides[0] + c, number) for c in chains]
            if given := next(filter(model.values.has_any, terms), None):
                value = np.concatenate([model.values.get(term, 0 * model.values[given]) for term in terms])
                controls[number] = self.on_line(control, model.boards.get(index, board).controls[number], value)
        return replace(board, controls=tuple(controls))

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for part in coverage.parts:
            for number, control in coverage.controls(part).items():
                if control.delay_s is not None:
                    term, slope = (
                        self.term(coverage.model, part.index, number, part.own.part),
                        partial(self._slope, part, number),
                    )
                    yield Unknown(
                        term, part.batches, self.usual(control), slope, self.is_complex, is_optional=self.is_optional
                    )

    def _slope(self, part: Part, number: int, block: Block) -> Array:
        mapped, codes = part.board.controls[number], block.codes(part.index, number)
        exponents = self.exponents(block, part.index, number, mapped, codes)
        slope = block.line_shares(part.index)[..., None] * exponents
        return np.asarray(slope.reshape(*slope.shape[:2], -1) if self.for_each_line else slope.sum(2))

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        for number, control in part.moved_controls.items():
            if (term := self.term(model, part.index, number, part.own.part)) in shown:
                yield self.in_words(model.values[term], control)

    def on_line(self, control: Control, mapped: Control, value: Array) -> Control:
        """The `control` with this term's `value`. It is `mapped` as its map describes it."""
        raise NotImplementedError

    def usual(self, mapped: Control) -> Array:
        """The prior's standard deviation, in the term's shape."""
        raise NotImplementedError

    def exponents(self, block: Block, index: int, number: int, mapped: Control, codes: Array) -> Array:
        """The derivative (M or 1, P, lines, entries) of each line's logarithm by the entries that act on it."""
        raise NotImplementedError

    def in_words(self, value: Array, mapped: Control) -> str:
        raise NotImplementedError


def _by_delay(block: Block) -> Array:
    return -2j * np.pi * block.forward.frequencies_hz[:, None, None, None]


def _step_s(control: Control) -> float:
    return float(np.median(np.diff(np.unique(control.mean_delay_s))))


class DelayStep(_OfLines):
    """Every step of every line is too long by the share `delay_step`."""

    names = ("delay_step",)

    def on_line(self, control: Control, mapped: Control, value: Array) -> Control:
        assert control.delay_s is not None
        return replace(control, delay_s=control.delay_s + np.tile(value * mapped.added_delay_s, control.lines))

    def usual(self, mapped: Control) -> Array:
        return np.array([0.03])

    def exponents(self, block: Block, index: int, number: int, mapped: Control, codes: Array) -> Array:
        return np.asarray(_by_delay(block) * mapped.added_delay_s[codes, None])

    def in_words(self, value: Array, mapped: Control) -> str:
        return f"step {_step_s(mapped) * 1e12 * (1 + value[0]):.3g} ps, not {_step_s(mapped) * 1e12:.3g}"


class DelayLoss(_OfLines):
    """A line loses in proportion to its delay, and `delay_loss` decibels over its whole range."""

    names = ("delay_loss",)

    @staticmethod
    def _exponent_per_db(mapped: Control) -> Array:
        return np.asarray(-_NEPER_PER_DB * mapped.added_delay_s / (mapped.added_delay_s.max() or 1))

    def on_line(self, control: Control, mapped: Control, value: Array) -> Control:
        table = control.table.copy()
        table[list(control.sides)] *= np.tile(np.exp(value * self._exponent_per_db(mapped)), control.lines)
        return replace(control, table=table)

    def usual(self, mapped: Control) -> Array:
        return np.array([3.0])

    def exponents(self, block: Block, index: int, number: int, mapped: Control, codes: Array) -> Array:
        return self._exponent_per_db(mapped)[codes, None]

    def in_words(self, value: Array, mapped: Control) -> str:
        return f"{value[0] * _step_s(mapped) / np.ptp(mapped.mean_delay_s):.2g} dB a step"


class DelayBits(_OfLines):
    """Each bit of each line adds `delay_bits` seconds more than it should."""

    names, for_each_line = ("delay_bits",), True

    def on_line(self, control: Control, mapped: Control, value: Array) -> Control:
        control = control.by_line()
        assert control.delay_s is not None
        return replace(control, delay_s=control.delay_s + (value @ mapped.code_bits.T).ravel())

    def usual(self, mapped: Control) -> Array:
        return np.tile(0.01 * np.abs(mapped.bit_delays_s) + 1e-20, (len(mapped.stuck), 1))

    def exponents(self, block: Block, index: int, number: int, mapped: Control, codes: Array) -> Array:
        return np.asarray(_by_delay(block) * mapped.code_bits.take(codes, axis=0))

    def in_words(self, value: Array, mapped: Control) -> str:
        line, bit = np.unravel_index(np.abs(value).argmax(), value.shape)
        return f"bits off by up to {np.abs(value).max() * 1e12:.2g} ps (bit {bit} of line {line})"


class _OfEachLine(_OfLines):
    """A complex number for each line, which acts through the line's own transmission t."""

    for_each_line = is_complex = is_optional = True
    what = ""

    def factor(self, value: Array, through: Array) -> Array:
        """By what the line's t is multiplied."""
        raise NotImplementedError

    def by_value(self, value: Array, through: Array) -> Array:
        """The derivative of that factor's logarithm."""
        raise NotImplementedError

    def _error(self, control: Control, value: Array, frequencies_hz: Array, columns: Array) -> Array:
        factor = self.factor(value[columns // control.count], _through(control, frequencies_hz, columns))
        return np.array(
            [factor if side in control.sides else np.ones_like(factor) for side in range(len(control.table))]
        )

    def on_line(self, control: Control, mapped: Control, value: Array) -> Control:
        control = control.by_line()
        return replace(control, errors=(*control.errors, partial(self._error, control, value)))

    def usual(self, mapped: Control) -> Array:
        return np.full(len(mapped.stuck), 0.05)

    def exponents(self, block: Block, index: int, number: int, mapped: Control, codes: Array) -> Array:
        control = block.forward.paths.cells[index].controls[number]
        through = _through(control, block.forward.frequencies_hz, control.columns(codes).ravel())
        value = block.model.values.get(self.term(block.model, index, number, block.batch.geometry.chain), np.zeros(1))
        return self.by_value(value, through.reshape(-1, *codes.shape))[..., None]

    def in_words(self, value: Array, mapped: Control) -> str:
        return f"{self.what} up to {decibels(np.abs(value).max()):.0f} dB (line {np.abs(value).argmax()})"


def _through(control: Control, frequencies_hz: Array, columns: Array) -> Array:
    """The transmission t (M, columns) of a line, by its table and its delays alone."""
    return np.asarray(replace(control, errors=()).factor(frequencies_hz, columns)[control.sides[0]])


class LineMismatch(_OfEachLine):
    """A wave bounces between a line's ends, whose reflections have the product `line_mismatch`: t / (1 - Γ₁Γ₂t²)."""

    names, what = ("line_mismatch",), "mismatch at the lines' ends"

    def factor(self, value: Array, through: Array) -> Array:
        return np.asarray(1 / (1 - value * through**2))

    def by_value(self, value: Array, through: Array) -> Array:
        return np.asarray(through**2 / (1 - value * through**2))


class LineLeakage(_OfEachLine):
    """The share `line_leakage` of the wave passes round a line, whatever its code is: t + leakage."""

    names, what = ("line_leakage",), "leakage round the lines"

    def factor(self, value: Array, through: Array) -> Array:
        return np.asarray(1 + value / through)

    def by_value(self, value: Array, through: Array) -> Array:
        return np.asarray(1 / (through + value))
