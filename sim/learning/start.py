"""First guesses for a new run: the receiver's direction, the cable, the static path and the turntable's zero.

Gauss-Newton finds the nearest optimum only, and these four may each be anywhere.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, C, phasor, squared
from sim.learning.readings import LEAST_PATTERNS, Batch, Site, Sweeps
from sim.learning.scanning import Directions, strongest_delay_s
from sim.learning.slopes import Forward
from sim.learning.unknowns import USUAL
from sim.model.bench import BenchModel
from sim.model.cable import level_at
from sim.model.room import shapes
from sim.model.terms import TURNTABLE_ZERO, Term, Values

_MOST_SEARCHED = 2048
"""The readings, counted at each frequency, that a search looks at. More add time, and no certainty that matters."""
_CLEAR = 5.0
"""A guess must be this much likelier than the bench's description, as a logarithm, to take its place."""
_NEAR_TILTS = np.array([(x, y) for x in (0, -1, 1) for y in (0, -1, 1)], float)
"""The errors of direction, up to a third of a beamwidth, with which a wiring is tried."""
_AS_GOOD = 0.75
"""A wiring is suspected if it explains this share of what the best direction does."""

Orders = Mapping[int, Mapping[int, Array]]
"""The cell (N,) that each cell would really be, by a surface's index and the number of a wiring that it may have."""


def _likelihoods(measured: Array, fields: Array) -> Array:
    """How much likelier the readings (P,) are if they follow each of the fields (P, D) than if not, as a logarithm.

    The cable's gain and the static path are free, which makes it a linear regression: of S on the field, or of the
    power on the field's power and its two parts.
    """
    fields = fields - fields.mean(0)
    if np.iscomplexobj(measured):
        target, freedom = measured - measured.mean(), 2 * (len(measured) - 2)
        explained = squared(target.conj() @ fields) / (squared(fields).sum(0) + 1e-300)
    else:
        target, freedom = np.minimum(measured**2, 2 * np.percentile(measured**2, 90)), len(measured) - 4
        target, explained, basis = target - target.mean(), np.zeros(fields.shape[1]), list[Array]()
        for part in (squared(fields) - squared(fields).mean(0), fields.real, fields.imag):  # Gram-Schmidt
            size = np.linalg.norm(part, axis=0)
            for earlier in basis:
                part = part - earlier * (earlier * part).sum(0)
            basis.append(part / (np.linalg.norm(part, axis=0) + 1e-6 * size + 1e-300))
            explained += (target @ basis[-1]) ** 2
    unexplained = np.clip(1 - explained / (squared(target).sum() + 1e-300), 1e-4, 1)
    return np.asarray(-max(freedom, 0) / 2 * np.log(unexplained))


def _shares(model: BenchModel, run: Site, index: int) -> Iterator[tuple[float, Array, Array]]:
    """At each frequency of each batch: the frequency, the readings (P,), and each cell's share of them (P, N)."""
    most = max(4 * LEAST_PATTERNS, _MOST_SEARCHED // sum(len(batch.sweeps.frequencies_hz) for batch in run.batches))
    for batch in (batch.only(slice(min(most, 512))) for batch in run.holding(index)):
        forward, count = Forward(model, batch), len(batch.sweeps.measured)
        leaving = np.concatenate([block.passages[index].leaving for block in forward.blocks()], axis=1)
        shares = np.broadcast_to(leaving * forward.paths.sight[index][:, None], (len(leaving), count, leaving.shape[2]))
        yield from zip(batch.sweeps.frequencies_hz.tolist(), batch.sweeps.measured.T, shares, strict=True)


def _detour_m(batch: Batch, index: int, order: Array) -> Array:
    scene = batch.geometry.scene
    paths_m = sum(scene.paths_m(scene.surfaces[index - 1], end.position_m) for end in (scene.bs, scene.users[0]))
    return np.asarray(np.take(paths_m, order) - paths_m)


def aimed(model: BenchModel, runs: Sequence[Site], by_number: Mapping[int, Array]) -> dict[Term, Array]:
    """The terms that turn a surface toward where the receiver really is, or that rewire it there.

    The `runs` have the receiver at one position, at one angle or several, and all lead with that surface.
    """
    run = runs[0]
    index, first, orders = run.lead, run.holding(run.lead)[0], list(by_number.values())
    surface, band = model.scene.surfaces[index - 1], model.scene.band
    directions, near = Directions(surface, band, run.frequencies_hz), phasor(_NEAR_TILTS @ shapes(surface.elements)[:2])
    detours_m = np.array([_detour_m(first, index, order) for order in orders]).reshape(-1, 1, surface.grid.size)
    nearby = np.array([near[:, order] for order in orders]).reshape(len(orders), *near.shape)
    by_direction, by_wiring = np.zeros(len(directions.tilts)), np.zeros(nearby.shape[:2])
    for frequency_hz, measured, shares in (tone for one in runs for tone in _shares(model, one, index)):
        by_direction += _likelihoods(measured, directions.sums(shares, frequency_hz))
        rewired = (nearby * phasor(-2 * np.pi * frequency_hz / C * detours_m)).reshape(-1, surface.grid.size)
        by_wiring += _likelihoods(measured, shares @ rewired.T).reshape(by_wiring.shape)
    # What the model lacks is much the same at neighbouring frequencies, so they count for less than their number.
    by_direction, by_wiring = (part / np.sqrt(len(run.frequencies_hz)) for part in (by_direction, by_wiring))

    distances = np.linalg.norm(directions.tilts, axis=1)
    posterior = by_direction - 2 * np.log1p((distances / (3 * USUAL["tilt"])) ** 2)  # a prior with heavy tails
    stated, best = by_direction[distances <= 1.1 * np.pi / 2].max(), int(posterior.argmax())
    own, wirings = Term("", surface.name, place=run.place), by_wiring.max(1, initial=0)
    if wirings.max(initial=0) > max(_AS_GOOD * by_direction.max(), stated + 2 * _CLEAR, stated / _AS_GOOD):
        fitting = np.flatnonzero(wirings > _AS_GOOD * wirings.max())
        fitting = fitting[np.argsort(-(wirings[fitting] / wirings.max()).round(1), kind="stable")]
        found = {
            "order": orders[fitting[0]],
            "detour": detours_m[fitting[0], 0],
            "wirings": np.array(list(by_number))[fitting],
        }
        found["tilt"] = _NEAR_TILTS[by_wiring[fitting[0]].argmax()]
        return {own.named(name): np.asarray(value, float) for name, value in found.items()}
    is_clear = posterior[best] > by_direction[distances.argmin()] + _CLEAR
    tilt = directions.tilts[best] if is_clear else np.zeros(2)
    return {Term("tilt", surface.name, place=run.place.at_any_angle): tilt}


def best_static(measured: Array, field: Array, gain: float | None = None) -> tuple[float, complex, float]:
    """The gain g and static part s for which g·|field + s| is nearest to some sizes, and the sum of squares left."""
    unit = np.sqrt(squared(field).mean())
    sizes = np.geomspace(0.1, 10 * (1 + measured.mean() / (measured.std() + 1e-300)), 24)
    statics = np.concatenate([[0], unit * np.outer(sizes, phasor(np.arange(16) * np.pi / 8)).ravel()])
    model = np.abs(field[:, None] + statics)
    gains = np.full(len(statics), gain) if gain else measured @ model / (squared(model).sum(0) + 1e-300)
    misfits = squared(measured[:, None] - gains * model).sum(0)
    # Each factor by which the static part outgrows the field must earn its place.
    best = int((misfits * (1 + np.abs(statics) / (unit + 1e-300)) ** (2 / len(measured))).argmin())
    return float(gains[best]), complex(statics[best]), float(misfits[best])


@dataclass(frozen=True, eq=False)
class _Tone:
    """A run's readings at one frequency, the model's `field` for each, and what a static path of size 1 adds."""

    measured: Array
    field: Array
    stray_unit: complex


def _tones(model: BenchModel, run: Site, stray_index: int | None) -> list[_Tone]:
    """A tone for each of the run's frequencies. The field includes the cable as far as it is known."""
    parts: dict[float, list[tuple[Array, Array, Array]]] = {f: [] for f in run.frequencies_hz.tolist()}
    for block in (block for batch in run.batches for block in Forward(model, batch).blocks()):
        sweeps, units = block.batch.sweeps, block.batch.geometry.stray_units
        unit = (block.beam * units[stray_index][:, None]).sum(2) * block.scale if stray_index else block.scale
        unit = unit * np.exp(-level_at(model.values, run.place))
        for m, frequency_hz in enumerate(sweeps.frequencies_hz.tolist()):
            parts[frequency_hz].append((sweeps.measured[block.rows, m], block.predicted[m], unit[m]))
    joined = (map(np.concatenate, zip(*own, strict=True)) for own in parts.values())
    return [_Tone(measured, field, complex(unit.mean())) for measured, field, unit in joined]


def _cable_from_phases(tones: Sequence[_Tone], offsets_hz: Array, has_static: bool) -> tuple[complex, float, Array]:
    """The cable's gain and delay, and the static part (F,) before the cable, from readings with phase."""
    centred = [(tone.measured, tone.field) for tone in tones]
    if has_static:
        centred = [(measured - measured.mean(), field - field.mean()) for measured, field in centred]
    matches = np.array([np.vdot(field, measured) for measured, field in centred])
    delay_s = strongest_delay_s(offsets_hz, matches)
    turns = phasor(-2 * np.pi * offsets_hz * delay_s)
    # The size comes from the powers: flawed cells spoil the match, but not the power of a random pattern.
    powers = [sum(squared(pair[at]).sum() for pair in centred) + 1e-300 for at in (0, 1)]
    gain = complex(np.sqrt(powers[0] / powers[1]) * phasor(np.angle(matches @ turns.conj())))
    return (
        gain,
        delay_s,
        np.array([t.measured.mean() for t in tones]) / (gain * turns) - [t.field.mean() for t in tones],
    )


def _cable_from_magnitudes(tones: Sequence[_Tone], has_static: bool) -> tuple[complex, float, Array]:
    """The cable's gain, a delay of 0, and the static part (F,) before the cable, from readings without phase."""
    gains, statics = [], np.zeros(len(tones), complex)
    for m, tone in enumerate(tones):
        if has_static and len(tone.measured) >= LEAST_PATTERNS:
            sizes = np.minimum(tone.measured, 1.5 * np.percentile(tone.measured, 90))
            gain, static, _ = best_static(sizes[:512], tone.field[:512] - tone.field.mean())
            statics[m] = static - tone.field.mean()
        else:
            gain = np.sqrt(squared(tone.measured).sum() / (squared(tone.field).sum() + 1e-300))
        gains.append(gain)
    return complex(np.median(gains)), 0.0, statics


def aligned(model: BenchModel, site: Site, run: Site, is_first: bool) -> Values:
    """The values with a run's cable as its readings have it. The first run of a site sets the static path too."""
    first, stray_index = run.batches[0], min(site.surfaces, default=None)
    tones, has_static = _tones(model, run, stray_index), bool(run.lead) and run.variety[run.lead] > 2
    if first.sweeps.has_phase:
        gain, delay_s, statics = _cable_from_phases(tones, run.frequencies_hz - model.scene.band.center_hz, has_static)
    else:
        gain, delay_s, statics = _cable_from_magnitudes(tones, has_static and is_first)
    level = Term("level", place=site.place) if is_first else first.run_term("run_level")
    found = {
        level: np.log(abs(gain) + 1e-300),
        first.run_term("run_phase"): np.angle(gain),
        first.run_term("run_delay"): delay_s,
    }
    changes = {term: np.array([value], float) for term, value in found.items()}
    if is_first and has_static and stray_index:
        own = Term("stray", model.scene.arrays[stray_index].name, place=site.place)
        strays = np.interp(
            site.frequencies_hz, run.frequencies_hz, statics * abs(gain) / [tone.stray_unit for tone in tones]
        )
        changes[own] = strays.mean(keepdims=True)
        if len(strays) > 1:
            changes[own.named("stray_ripple")] = strays - strays.mean()
    return model.values.having(changes)


def better_strays(model: BenchModel, site: Site) -> dict[Term, Array]:
    """A site's static path anew, where a search over all values finds one that fits clearly better; else nothing.

    Readings without phase leave a static path two or more likely values, and the fit may have begun at a wrong one.
    """
    if any(batch.sweeps.has_phase for batch in site.batches) or not site.surfaces:
        return {}
    own = Term("stray", model.scene.arrays[min(site.surfaces)].name, place=site.place)
    changes = np.zeros(len(site.frequencies_hz), complex)
    for m, tone in enumerate(_tones(model, site, min(site.surfaces))):
        if len(tone.measured) >= LEAST_PATTERNS:
            _, static, misfit = best_static(tone.measured, tone.field - tone.field.mean(), gain=1)
            if misfit < _AS_GOOD * squared(tone.measured - np.abs(tone.field)).sum():
                changes[m] = (static - tone.field.mean()) / tone.stray_unit
    term = own if len(changes) == 1 else own.named("stray_ripple")
    return {term: model.values[term] + changes} if changes.any() else {}


def turntable_zero(model: BenchModel, sweeps: Sequence[Sweeps]) -> float | None:
    """The reading at which the turntable stands as the bench describes; 0 unless the readings clearly say otherwise.

    It is None if they have too few angles to tell.
    """
    turned = [one for one in sweeps if one.table_deg is not None]
    if len({one.table_deg for one in turned}) < 3:
        return None
    turned = turned[:: -(-len(turned) // 24)]
    middles = (slice(len(one.frequencies_hz) // 2, len(one.frequencies_hz) // 2 + 1) for one in turned)
    turned = [
        replace(one, frequencies_hz=one.frequencies_hz[m], measured=one.measured[:, m]).only(slice(32))
        for one, m in zip(turned, middles, strict=True)
    ]
    sizes = np.concatenate([np.abs(one.measured[:, 0]) for one in turned])

    def likelihood(zero_deg: float) -> float:
        trial = model.having(model.values.having({TURNTABLE_ZERO: np.array([zero_deg])}))
        batches = [Batch.of(trial, one) for one in turned]
        fields = np.abs(np.concatenate([batch.paths(trial).field(batch.sweeps.patterns)[:, 0] for batch in batches]))
        match = max(float(np.corrcoef(sizes, fields)[0, 1]), 0) if np.ptp(fields) and np.ptp(sizes) else 0
        return -len(sizes) / 2 * float(np.log(max(1 - match**2, 1e-4)))

    surface, angles_deg = model.scene.surfaces[turned[0].surface], [one.table_deg or 0 for one in turned]
    step_deg = min(np.degrees(model.scene.band.wavelength_m / (surface.elements[1] * surface.pitch_m[1])) / 4, 5)
    stated = max(map(likelihood, (-step_deg, 0, step_deg)))
    best_deg = max(np.arange(min(angles_deg), max(angles_deg), step_deg).tolist(), key=likelihood)
    best_deg = max((best_deg + step_deg * np.linspace(-1, 1, 9)).tolist(), key=likelihood)
    return round(best_deg, 2) if likelihood(best_deg) > stated / _AS_GOOD + _CLEAR else 0.0
