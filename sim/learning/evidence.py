"""Whether the readings call for a term that the model lacks.

A candidate is tried at a size of 0, where the model is linear in it. The test is the gain in evidence, the probability
of the readings with all unknowns integrated out, as in sparse Bayesian learning (Tipping and Faul 2003).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sim.basics import Array
from sim.learning.rows import Rows
from sim.learning.solver import WIDTH_DOUBT, Solver
from sim.model.bench import BenchModel
from sim.model.kind import Candidate, Changes
from sim.model.terms import KINDS
from sim.model.unknowns import Unknown

_RIVAL_SHARE = 0.3
"""A candidate with under this share of another's gain may only be a trace of that one, and waits for the next round."""


def _at_mean(unknown: Unknown, model: BenchModel) -> Changes:
    return {unknown.term: unknown.value(model.values)}


def _candidates(solver: Solver) -> list[Candidate]:
    dormant = (u for term, u in solver.every_unknown.items() if u.is_optional and term not in solver.unknowns)
    return [
        *(Candidate(u, partial(_at_mean, u)) for u in dormant),
        *(c for kind in KINDS for c in kind.candidates(solver)),
    ]


def _gain(precision: Array, pull: Array) -> tuple[float, float]:
    """The most that a term adds to the log evidence, and the width of its prior that gives it, over the usual one."""
    strengths, axes = np.linalg.eigh(precision)
    log_widths = np.linspace(-2, 2, 33)[:, None] * WIDTH_DOUBT
    told = np.exp(2 * log_widths) * np.maximum(strengths, 0)
    gains = ((pull @ axes) ** 2 * np.exp(2 * log_widths) / (1 + told) - np.log1p(told)).sum(1, keepdims=True) / 2
    gains -= (log_widths / WIDTH_DOUBT) ** 2 / 2
    return float(gains.max()), float(np.exp(log_widths[gains.argmax(), 0]))


def _gains(solver: Solver, tried: Sequence[Unknown]) -> list[tuple[float, float]]:
    """Each unknown's gain and width if it alone were added, while the model's own unknowns give way to it."""
    solver.solve()
    ends = np.cumsum([len(unknown.scales) for unknown in tried])
    columns, scales = np.split(np.arange(ends[-1]), ends[:-1]), np.concatenate([unknown.scales for unknown in tried])
    shared, pulls = np.zeros((solver.in_matrix.stop, ends[-1])), np.zeros(ends[-1])
    precisions = [np.zeros((len(own), len(own))) for own in columns]
    roots = solver.by_site(np.sqrt(solver.noises.weights))
    for site, equations, root in zip(solver.coverage.sites, solver.equations, roots, strict=True):
        if not (here := [at for at, unknown in enumerate(tried) if not unknown.acts_on.isdisjoint(site.batches)]):
            continue
        new, old = np.concatenate([columns[at] for at in here]), np.concatenate([equations.own, equations.shared])
        slopes = Rows.of(solver.model, site.batches, [tried[at] for at in here], solver.memory).jacobian
        slopes *= root[:, None] * scales[new]
        shared[np.ix_(old, new)] += equations.jacobian.T @ slopes * solver.scales[old, None]
        pulls[new] += (equations.residual - equations.jacobian @ solver.step[old]) @ slopes
        for at, own in zip(
            here, np.split(slopes, np.cumsum([len(columns[at]) for at in here])[:-1], axis=1), strict=True
        ):
            precisions[at] += own.T @ own
    explained, gains = solver.posterior.whitened(shared), []
    for unknown, own, precision in zip(tried, columns, precisions, strict=True):
        repeats = solver.repeats(unknown.batches, unknown.is_like_cells)
        gains.append(_gain((precision - explained[:, own].T @ explained[:, own]) / repeats, pulls[own] / repeats))
    return gains


def called_for(solver: Solver) -> Changes:
    """The changes that add each candidate for which the evidence clearly rises. It gets the width that it asks for."""
    if not (candidates := _candidates(solver)):
        return {}
    tested, changes = zip(candidates, _gains(solver, [one.unknown for one in candidates]), strict=True), Changes()
    clear = [(one, gain, width) for one, (gain, width) in tested if gain > np.log(one.odds)]
    for one, gain, width in clear:
        acts_on = one.unknown.acts_on
        rivals = (own * len(acts_on & other.unknown.acts_on) / len(other.unknown.acts_on) for other, own, _ in clear)
        if gain >= _RIVAL_SHARE * max(rivals):
            changes |= one.added(solver.model.changed(changes))
            if one.unknown.group:
                solver.widths.setdefault(one.unknown.group, width)
    return changes
