"""Parts of the model that are added only where the readings call for them: echoes, coupling and dead cells.

Each is tried at a size of 0, where the model is linear in it, and stays if the posterior puts it clearly off 0. That is
the test of sparse Bayesian learning (Tipping and Faul 2003). Echoes to try come from matching pursuit.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from sim.basics import Array, phasor, squared
from sim.learning.readings import LEAST_PATTERNS, Batch, Site
from sim.learning.scanning import Directions, delay_grid_s
from sim.learning.slopes import Forward
from sim.learning.solver import Solver
from sim.model.bench import BenchModel
from sim.model.room import Room
from sim.model.terms import Term, Values

_TRIED_AT_ONCE, _MOST_ECHOES = 3, 30
_BEYOND_CHANCE = 2.0
"""The largest of n squared errors is about log n variances. An echo must pass that by this much."""
_CLEAR_COUPLING = 8.0
"""Coupling stays if its square is this many variances. By chance, that happens once in 3,000 fits."""
_LIKELY_COUPLING, _COUPLING_STEPS = 3.0, 4
"""Coupling is worth some steps if the first one gives it this many variances, as chance does once in 20 fits."""
MOST_COUPLED = 1024
_DEAD_ODDS = 0.02
"""Before any reading, one cell in fifty is taken to be dead."""
_ECHO_SHAPES = {"echo_gain": (), "echo_delay": (), "echo_tilt": (2,), "echo_bend": (3,), "echo_taper": (5,)}


def _gradient_by_cell(solver: Solver, site: Site, room: Room, index: int, weighted: Mapping[Batch, Array]) -> Array:
    """How much a factor on each cell's way to the place would improve the fit, (F, N), from the weighted residual."""
    gradient = np.zeros((len(site.frequencies_hz), room.surface.grid.size), complex)
    for batch in site.batches:
        forward, sweeps = Forward(solver.model, batch, memory=solver.memory), batch.sweeps
        own = (weighted[batch].view(complex) if sweeps.has_phase else weighted[batch]).reshape(sweeps.measured.shape)
        for block in forward.blocks() if index in sweeps.patterns else ():
            along = 1 if sweeps.has_phase else phasor(-np.angle(block.predicted))
            factors = own[block.rows].T.conj() * along * block.scale
            shares = (factors[..., None] * block.passages[index].leaving).sum(1) * forward.paths.sight[index]
            gradient[np.searchsorted(site.frequencies_hz, sweeps.frequencies_hz)] += shares
    gradient *= room.common(site.frequencies_hz)
    return gradient[:, np.argsort(room.order)]


def _likeliest_echoes(solver: Solver, site: Site, room: Room, gradient: Array) -> tuple[dict[str, Array], int]:
    """The terms of the strongest waves in such a gradient, and the number of distinct waves that were looked at."""
    band, frequencies_hz = solver.model.scene.band, site.frequencies_hz
    directions, delays_s = Directions(room.surface, band, frequencies_hz), delay_grid_s(frequencies_hz, 2, -0.1)
    sums = np.array([directions.sums(*pair) for pair in zip(gradient, frequencies_hz.tolist(), strict=True)])
    strength = squared(phasor(-2 * np.pi * np.outer(delays_s, frequencies_hz - band.center_hz)) @ sums)
    found = {name: np.zeros((_TRIED_AT_ONCE, *shape)) for name, shape in _ECHO_SHAPES.items()}
    for number in range(_TRIED_AT_ONCE):
        at_delay, at_tilt = np.unravel_index(strength.argmax(), strength.shape)
        found["echo_delay"][number], found["echo_tilt"][number] = delays_s[at_delay], directions.tilts[at_tilt]
        strength[:, directions.alike(int(at_tilt))] = 0
    return found, strength.size


def _echoes(values: Values, room: Room) -> dict[str, Array]:
    count = len(room.amplitudes) - 1
    return {name: values.get(room.term(name), np.zeros((count, *shape))) for name, shape in _ECHO_SHAPES.items()}


def _repeats_of_errors(solver: Solver, site: Site, index: int) -> float:
    """The factor by which a chance echo's variance is larger than the posterior says; 1 if the cells are fitted.

    The errors of cells that are too many to be fitted pass for noise. But they are the same in every reading, so
    more readings than there are cells do not average them away.
    """
    batches, surface = site.holding(index), solver.model.scene.surfaces[index - 1]
    if Term("size", surface.name, batches[0].part(index)) in solver.unknowns:
        return 1.0
    return max(float(sum(batch.sweeps.measured.size for batch in batches)) / surface.grid.size, 1.0)


def _tried_echoes(solver: Solver) -> tuple[dict[Term, Array], list[tuple[Room, float]]]:
    """New echoes of size 0 in each room, and for each room how many variances one of them must reach."""
    changes, rooms = dict[Term, Array](), []
    weighted = solver.by_batch(solver.weights * np.concatenate([rows.residual for rows in solver.rows]))
    for site in solver.sites:
        for index in site.surfaces:
            room = solver.model.room(index, site.place, site.holding(index)[0].part(index))
            if site.variety[index] >= LEAST_PATTERNS and len(room.amplitudes) <= _MOST_ECHOES:
                new, looked_at = _likeliest_echoes(
                    solver, site, room, _gradient_by_cell(solver, site, room, index, weighted)
                )
                old = _echoes(solver.model.values, room)
                changes |= {room.term(name): np.concatenate([old[name], new[name]]) for name in new}
                rooms.append((room, (np.log(looked_at) + _BEYOND_CHANCE) * _repeats_of_errors(solver, site, index)))
    return changes, rooms


def _tried_couplings(solver: Solver) -> list[Term]:
    surfaces = {surface.name: surface.grid for surface in solver.model.scene.surfaces}
    boards = (term for term in solver.unknowns if term.name == "phase" and term.array in surfaces)
    terms = (
        t.named("coupling") for t in boards if surfaces[t.array].size <= MOST_COUPLED and not surfaces[t.array].combined
    )
    return [term for term in terms if term not in solver.model.values]


def _distinctness(solver: Solver, term: Term, count: int) -> Array:
    """Half the squared Mahalanobis distance from 0 of each of a term's last complex numbers; about 1 by chance."""
    columns = solver.columns[term][-2 * count :]
    offsets = (solver.estimate(term)[0][-2 * count :] / solver.scales[columns]).reshape(count, 2)
    blocks = solver.posterior.covariance(columns).reshape(count, 2, count, 2)
    return np.array([offset @ np.linalg.solve(blocks[n, :, n], offset) / 2 for n, offset in enumerate(offsets)])


def _with_coupling(solver: Solver, model: BenchModel, terms: Sequence[Term]) -> bool:
    """Fits these sides' coupling, and keeps it if any is then clear. From 0, one step shows only a part of it."""
    solver.restart(model.having(model.values.having(dict.fromkeys(terms, np.zeros(1, complex)))))
    solver.settle(_COUPLING_STEPS)
    solver.solve()
    clear = [term for term in terms if _distinctness(solver, term, 1)[0] > _CLEAR_COUPLING]
    if clear:
        values = Values(
            {term: value for term, value in solver.model.values.items() if term in clear or term not in terms}
        )
        by_offset = [term.named("coupling_by_offset") for term in clear]
        solver.restart(model.having(values.having({t: values.get(t, np.zeros((4, 4), complex)) for t in by_offset})))
    return bool(clear)


def grown(solver: Solver) -> bool:
    """Tries more echoes and coupling, and keeps those that the readings support; whether there were any."""
    model, (echoes, rooms), couplings = solver.model, _tried_echoes(solver), _tried_couplings(solver)
    if not (echoes or couplings):
        return False
    solver.restart(model.having(model.values.having(echoes | dict.fromkeys(couplings, np.zeros(1, complex)))))
    solver.solve()
    likely = [term for term in couplings if _distinctness(solver, term, 1)[0] > _LIKELY_COUPLING]
    changes: dict[Term, Array] = {}
    for room, least in rooms:
        if (clear := _distinctness(solver, room.term("echo_gain"), _TRIED_AT_ONCE) > least).any():
            kept = np.concatenate([np.ones(len(room.amplitudes) - 1, bool), clear])
            changes |= {room.term(name): echoes[room.term(name)][kept] for name in _ECHO_SHAPES}
    if likely and _with_coupling(solver, model, likely):  # coupling would pass for echoes, so it comes first
        return True
    solver.restart(model.having(model.values.having(changes)))
    return bool(changes)


def without_dead_cells(solver: Solver) -> bool:
    """Sets the gain of each cell to 0 whose readings alone make that likelier than a usual size; whether any did."""
    solver.solve()
    model, changes = solver.model, {}
    for term, unknown in (pair for pair in solver.unknowns.items() if pair[0].name == "size"):
        (offsets, variances), prior = solver.estimate(term), solver.scales[solver.columns[term]] ** 2
        own = 1 / np.maximum(1 / variances - 1 / prior, 1e-9)  # the variance without the prior
        sizes = offsets * own / variances + unknown.gathered(unknown.mean)
        sizes = (1 + sizes) / (1 + np.median(sizes)) - 1
        healthy = own + np.maximum(np.minimum(prior, (1.5 * np.median(np.abs(offsets))) ** 2), unknown.scales**2)
        odds = np.log(_DEAD_ODDS * np.sqrt(healthy / own)) - (sizes + 1) ** 2 / (2 * own) + sizes**2 / (2 * healthy)
        if (dead := unknown.spread(odds > 0)).any():
            gains = np.where(dead, 0, 1 + model.values[term])
            changes[term] = gains / gains[gains > 0].mean() - 1
    if changes:
        solver.restart(model.having(model.values.having(changes)))
    return bool(changes)
