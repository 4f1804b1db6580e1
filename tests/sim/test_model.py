"""The one model of a bench: every fast way to a level is held to the plain formula, and the fit's parts to theirs."""

from dataclasses import replace

import numpy as np
import pytest

import risctl
from risctl.bench.calibration.contents import Calibration
from risctl.planning.aiming import points_toward
from risctl.planning.path import MeasuredPath
from sim.analysis.pattern import surface_gain
from sim.coupling import Coupling, coupling_of, falling_kernel
from sim.interpolation import interpolated
from sim.learning.posterior import Equations, Normal, Posterior
from sim.learning.solver import listed
from sim.model.linearised import Forward
from sim.model.paths import Geometry
from sim.model.readings import Batch, Site
from sim.model.terms import KINDS
from sim.model.terms.static_paths import likeliest_level
from sim.model.unknowns import Coverage
from sim.model.values import Term, Values
from tests.support import BEHIND, SMALL, TWO_BOARDS, document, random_codes

SECOND = {"name": "far", "position": [0.8, 0.1, 0], "normal": [0, -1, 0], "elements": [2, 4], "board": "star-two-state"}
BENCHES = {
    "a base station and delay lines": document(**TWO_BOARDS, link={"wavefront": "spherical"}),
    "behind, on the second chain": document(
        document(**TWO_BOARDS), bs={"rf_chains": 2}, user=[BEHIND], instrument={"chain": 1}
    ),
    "a combined feed": document(surface={"subsurfaces": [2, 2], "feed": "combined", "board": "star-coarse"}),
    "two surfaces and a direct path": document(
        surface=[SMALL["surface"][0] | {"board": "star-1bit"}, SECOND], user={"direct": "40 dB"}
    ),
}
LINE_WAVES = ("line_mismatch", "line_leakage")
every_bench = pytest.mark.parametrize("name", BENCHES)


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def calibrated(name, seed, count=16):
    """A bench with a random value for every term that a fit can give it, and a batch of random patterns on it."""
    made, rng = risctl.make_bench(BENCHES[name]), np.random.default_rng(seed)
    path, frequencies, model = MeasuredPath.of(made), made.scene.band.frequencies_hz, made.model
    draws = {m.index: [random_codes(m.layout, rng) for _ in range(count)] for m in made.mounts.values()}
    patterns = {index: tuple(map(np.array, zip(*own, strict=True))) for index, own in draws.items()}
    read = np.full((count, len(frequencies)), 1e-6 + 0j), np.linspace(1, 0, count)
    batches = [
        Batch(
            1, model.places[0], Geometry(made.scene, chain, frequencies, path.undriven()), model.boards, patterns, *read
        )
        for chain in range(path.chain + 1)
    ]
    coverage, batch = Coverage(model, [Site.of(batches)]), batches[-1]
    values = Values({term: value for kind in KINDS for term, value in kind.prepared(coverage).items()})
    for index, surface in enumerate(made.scene.surfaces, 1):
        values[Term("echo_gain", surface.name, place=batch.place)] = np.zeros(2, complex)
        values[Term("tilt", surface.name, batch.part(index))] = rng.normal(size=2)
        if not surface.grid.combined:
            values[Term("coupling", surface.name, batch.part(index))] = np.zeros(1, complex)
    unknowns = listed(coverage.under(model.having(values)), Values())
    values |= {term: one.change(0.5 * one.scales * rng.normal(size=len(one.scales))) for term, one in unknowns.items()}
    return made.calibrated(Calibration(values=values)), batch, unknowns, draws


def of_one_run(term):
    return term.name in ("run_level", "run_phase", "run_delay", "drift", "wander")


@every_bench
@pytest.mark.parametrize("seed", range(2))
def test_predict_and_the_fit_give_what_the_plain_formula_gives(name, seed):
    made, batch, _, draws = calibrated(name, seed)
    model, path, plain = made.model, MeasuredPath.of(made), []
    for row in range(len(batch.ages)):
        arrays = [model.coded(i, draws[i][row]) if i in draws else ideal for i, ideal in enumerate(path.undriven())]
        plain.append(model.s21(arrays, made.scene.band.frequencies_hz)[:, 0, path.chain])
    registers = {key: [m.layout.pack(codes) for codes in draws[m.index]] for key, m in made.mounts.items()}
    size = np.abs(plain).max()
    assert risctl.predict(made, registers).values == pytest.approx(np.array(plain), abs=1e-5 * size)
    steady = model.having(Values({term: value for term, value in model.values.items() if not of_one_run(term)}))
    assert Forward(steady, batch).predicted() == pytest.approx(np.array(plain), abs=1e-3 * size)


@every_bench
def test_each_terms_derivative_is_its_finite_difference(name):
    made, batch, unknowns, _ = calibrated(name, 3)
    rng, values = np.random.default_rng(0), made.model.values
    acting = {term: unknown for term, unknown in unknowns.items() if batch in unknown.acts_on}
    assert len(acting) > 25
    for term, unknown in acting.items():
        # The derivatives by a line's delay and loss leave out the waves that bounce in the line or pass round it.
        is_of_line = term.name.startswith("delay_")
        model = made.model.changed({t: 0 * values[t] for t in values if is_of_line and t.name in LINE_WAVES})
        (block,) = Forward(model, batch).blocks()
        change = unknown.change(0.02 * unknown.scales * rng.normal(size=len(unknown.scales)))
        ends = [Forward(model.changed({term: values[term] + k * change}), batch).predicted() for k in (1, -1)]
        difference, linear = (ends[0] - ends[1]) / 2, (block.scale * (unknown.slope(block) @ change.ravel())).T
        error = np.abs(linear - difference).max()
        assert error < 0.03 * np.abs(difference).max() + 2e-4 * np.abs(block.predicted).max(), term


@pytest.mark.parametrize("seed", range(3))
def test_a_codebooks_gain_is_that_of_its_registers_on_the_calibrated_board(seed):
    made = calibrated("a base station and delay lines", seed)[0]
    left_out = ("coupling", "surface_")  # a codebook's angles count from the surface as it really stands
    kept = Values({t: v for t, v in made.model.values.items() if t.place is None and not t.name.startswith(left_out)})
    made = made.calibrated(Calibration(values=kept))
    (entry,) = risctl.codebook(made, [25], [-10], distance_m=2).entries
    point = points_toward(made.scene.surfaces[0], np.array([[25, -10]]), 2, "reflect")[0]
    there = made.with_user_at("front", point.tolist())
    coded = there.model.coded(1, made.mounts["ris"].layout.unpack(entry.board.registers))
    gain = surface_gain(replace(there.scene, bs=replace(there.scene.bs, antennas=1)), 0, coded, 0)
    assert entry.gain_db == pytest.approx(10 * np.log10(np.mean(gain**2)), abs=0.01)


def test_the_posterior_by_places_is_the_dense_one():
    rng, shared, owns = np.random.default_rng(0), np.array([0, 1, 7]), [np.array([2, 3]), np.array([4, 5, 6])]
    places = [Equations(rng.normal(size=(6, len(own) + 3)), rng.normal(size=6), own, shared) for own in owns]
    dense, offsets = np.zeros((12, 8)), rng.normal(size=8)
    for rows, place in zip(np.split(dense, 2), places, strict=True):
        rows[:, np.concatenate([place.own, shared])] = place.jacobian
    covariance = np.linalg.inv(dense.T @ dense + np.eye(8))
    posterior = Posterior(list(map(Normal.of, places)), offsets)
    assert posterior.step == pytest.approx(
        covariance @ (np.concatenate([p.residual for p in places]) @ dense - offsets)
    )
    assert posterior.coloured(posterior.whitened(np.eye(8))) == pytest.approx(covariance)
    assert posterior.variances() == pytest.approx(covariance.diagonal())
    assert posterior.leverages(places, np.ones(8)) == pytest.approx((dense @ covariance @ dense.T).diagonal())


@pytest.mark.parametrize("shape", [(5, 9), (7, 5)])
def test_coupled_cells_are_solved_exactly(shape):
    rng = np.random.default_rng(1)
    kernel = complex_normal(rng, 4, 4) * (np.arange(16).reshape(4, 4) > 0)
    coupling = coupling_of(shape, 0.12 * kernel)
    weights, wave = np.exp(2j * np.pi * rng.random((3, np.prod(shape)))), complex_normal(rng, np.prod(shape))
    assert np.linalg.norm(coupling.matrix, 2) > 1
    exact = np.linalg.solve(np.eye(len(wave)) - coupling.matrix * weights[:, None], wave)
    assert coupling.lit(weights, wave) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(("rough", "fine"), [(1e-2, 1e-5), (1e-4, 1e-10), (1e-6, 1e-12)])
def test_a_rough_solution_of_coupled_cells_is_not_reused_where_a_finer_one_is_asked_for(rough, fine):
    rng, kernel = np.random.default_rng(2), 0.2j * falling_kernel((0.5, 0.5), 1)
    coupling = Coupling((6, 6), kernel)
    weights, wave = np.exp(2j * np.pi * rng.random(36)), complex_normal(rng, 36)
    errors = []
    for tolerance in (rough, fine):
        lit = coupling.lit(weights, wave, tolerance)
        errors.append(np.linalg.norm(lit - coupling.matrix @ (weights * lit) - wave) / np.linalg.norm(wave))
    assert errors[1] <= fine < errors[0]


def test_the_likeliest_level_is_the_mean_of_the_decibels_with_a_random_wave_added():
    fields, waves = np.array([0, 0.5, 1j, 4]), complex_normal(np.random.default_rng(0), 200_000, 1) / np.sqrt(2)
    assert np.log(abs(likeliest_level(fields, np.ones(4)))) == pytest.approx(
        np.log(abs(fields + waves)).mean(0), abs=0.01
    )


def test_a_parts_response_is_interpolated_round_the_circle_and_a_sum_of_waves_across_it():
    arguments = np.array([0.0, 1.5, 3.0]), np.array([1.0, 2.0]), np.array([1, 1j])
    assert interpolated(*arguments, polar=True) == pytest.approx([1, np.exp(0.25j * np.pi), 1j])
    assert interpolated(*arguments) == pytest.approx([1, 0.5 + 0.5j, 1j])
