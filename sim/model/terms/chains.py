"""The cable of each RF chain. A precoder cancels interference between chains, so it must know how they differ."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, decibels, phasor
from sim.model.hardware import Hardware
from sim.model.kind import Changes, Kind
from sim.model.linearised import Block
from sim.model.readings import Site
from sim.model.terms.matching import gain_and_delay, way_gains
from sim.model.unknowns import Coverage, Part, Unknown
from sim.model.values import Term

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_USUAL = {"chain_gain": 0.1, "chain_phase": np.pi, "chain_delay": 1e-9}
"""Cables differ by about 1 dB and by up to some 20 cm, which gives them any phase."""


def _chains_read_with_phase(run: Site) -> list[int]:
    """The chains of a run, if it read several of them with phase; otherwise none."""
    chains = sorted({batch.geometry.chain for batch in run.holding(0) if batch.has_phase})
    return chains if len(chains) > 1 else []


def unmeasured_chains(model: "BenchModel") -> list[int]:
    """The chains of a base station whose phase against the others has not been measured."""
    bs = model.scene.bs
    chains = range(bs.rf_chains if bs.rf_chains > 1 else 0)
    return [chain for chain in chains if Term("chain_phase", bs.name, chain) not in model.values]


class ChainCables(Kind):
    """All that a chain sends is multiplied by exp(chain_gain + j·chain_phase - j2π(f - fc)·chain_delay).

    The first chain that was read is the reference, and its own cable counts as the instrument's.
    """

    names, words, of_boards = tuple(_USUAL), "chains", True

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        if index:
            return board
        owners = [Term("", model.scene.bs.name, chain) for chain in range(board.grid.part_count)]
        gain, phase_rad, delay_s = (
            np.array([model.values.number(own.named(name)) for own in owners]) for name in _USUAL
        )
        factors = np.exp(gain + 1j * phase_rad).repeat(board.grid.shape[1])
        return board.flawed(gain=factors, delay_s=delay_s.repeat(board.grid.groups[1]))

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        """Two chains that light the same surface differ, at any user, by their cables alone."""
        model, matches = coverage.model, defaultdict[tuple[int, int], dict[float, complex]](dict)
        for run in runs:
            read = {}
            for chain in _chains_read_with_phase(run):
                own = Site.of([batch for batch in run.batches if batch.geometry.chain == chain])
                read[chain] = dict(zip(own.frequencies_hz.tolist(), np.multiply(*way_gains(model, own)), strict=True))
                for frequency_hz in read[chain].keys() & read[first := min(read)].keys():
                    earlier = matches[first, chain].get(frequency_hz, 0)
                    matches[first, chain][frequency_hz] = earlier + np.vdot(
                        read[first][frequency_hz], read[chain][frequency_hz]
                    )
        changes: Changes = {}
        for (first, chain), by_frequency in sorted(matches.items()):
            frequencies_hz, values = map(np.array, zip(*sorted(by_frequency.items()), strict=True))
            gain, delay_s = gain_and_delay(frequencies_hz - model.scene.band.center_hz, values)
            for name, change in (("chain_phase", np.angle(gain)), ("chain_delay", delay_s)):
                term = Term(name, model.scene.bs.name, chain)
                if term not in model.values:
                    changes.setdefault(term, np.array([change + changes.get(term._replace(part=first), [0])[0]]))
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        bs, batches = coverage.model.scene.bs, [batch for site in coverage.sites for batch in site.holding(0)]
        chains = {batch.geometry.chain for batch in batches}
        compared = {c for site in coverage.sites for run in site.runs.values() for c in _chains_read_with_phase(run)}
        has_gain = {chain for chain in chains if coverage.has(Term("chain_gain", bs.name, chain))}
        compared |= {chain for chain in chains if coverage.has(Term("chain_phase", bs.name, chain))}
        for chain in sorted({*sorted(chains)[1:], *has_gain}):
            own = [batch for batch in batches if batch.geometry.chain == chain]
            for name in self.names[
                : 1 if chain not in compared else 3 if coverage.span_hz or coverage.everything else 2
            ]:
                term, slope = Term(name, bs.name, chain), partial(self._slope, name)
                yield Unknown(term, own, np.array([_USUAL[name]]), slope, has_fixed_width=name != "chain_gain")

    def _slope(self, name: str, block: Block) -> Array:
        factor = {"chain_gain": 1, "chain_phase": 1j, "chain_delay": block.forward.turn}[name]
        return np.asarray(block.arrived[..., None] * factor)

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        first = part.own._replace(part=0)
        if (
            not part.index
            and part.own != first
            and all(own.named("chain_phase") in model.values for own in (first, part.own))
        ):
            gain, phase_rad, delay_s = (
                model.values.number(part.own.named(n)) - model.values.number(first.named(n)) for n in _USUAL
            )
            turn_deg = np.angle(phasor(np.array(phase_rad)), deg=True)
            yield f"{decibels(np.exp(gain)):+.1f} dB, {turn_deg:+.0f}° and {delay_s * 1e12:+.0f} ps against chain 0"

    def doubts(self, coverage: Coverage) -> Iterator[str]:
        if 0 in coverage.model.boards and unmeasured_chains(coverage.model):
            yield "The phase between the chains is not known; `risctl tune --all` finds it from complex readings."
