"""Regressions of readings on the model's field, for first guesses of gains and delays that may be anything."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, phasor, squared
from sim.model.linearised import Block, Forward
from sim.model.readings import Batch, Site
from sim.model.scanning import strongest_delay_s

if TYPE_CHECKING:
    from sim.model.bench import BenchModel


def gain_and_delay(offsets_hz: Array, values: Array) -> tuple[complex, float]:
    """The mean value at the centre frequency, and the delay, that best follow values at these offsets from it."""
    delay_s = strongest_delay_s(offsets_hz, values)
    return complex(np.mean(values * phasor(2 * np.pi * offsets_hz * delay_s))), delay_s


def without(columns: Array, values: Array) -> Array:
    """The part of values (P, ...) that some columns (P, n) cannot explain."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    return np.asarray(values - columns @ np.linalg.lstsq(columns, values, rcond=1e-3)[0])


def static_units(block: Block) -> Array:
    """What static paths of size 1 add to the readings, (M, P, n): one beside each surface, and last the direct one."""
    geometry = block.batch.geometry
    units = [*geometry.stray_units.values(), geometry.free_space]
    return np.stack([block.scale * block.field.from_antennas(unit) for unit in units], axis=2)


def static_basis(block: Block) -> Array:
    """Columns (M, P, n) of which any static path is made up.

    Those are the antennas' own signals, whatever their errors are, unless that would leave too few readings.
    """
    beam = block.field.beam
    return block.scale[..., None] * beam if 3 * beam.shape[2] <= len(block.batch.ages) else static_units(block)


@dataclass(frozen=True, eq=False)
class Tone:
    """Readings (P,) at one frequency, and what the model makes of them with the cable as far as that is known.

    `field` is the whole prediction, and `ways` (P, surfaces) has each surface's part. `statics` are the `static_units`,
    and `basis` is the `static_basis` of each batch, side by side.
    """

    measured: Array
    field: Array
    ways: Array
    statics: Array
    basis: Array


def _columns(model: "BenchModel", batch: Batch) -> list[Array]:
    """The parts of a `Tone` at each of a batch's frequencies, (M, P, ...) each."""
    parts = []
    for block in Forward(model, batch).blocks():
        ways = np.stack([block.scale * through for through in block.field.through.values()], axis=2)
        parts.append([block.measured, block.predicted, ways, static_units(block), static_basis(block)])
    return [np.concatenate(own, axis=1) for own in zip(*parts, strict=True)]


def tones(model: "BenchModel", site: Site) -> list[Tone]:
    """A tone for each of a site's frequencies."""
    from scipy.linalg import block_diag

    parts: dict[float, list[list[Array]]] = {frequency_hz: [] for frequency_hz in site.frequencies_hz.tolist()}
    for batch in site.batches:
        for frequency_hz, *columns in zip(batch.frequencies_hz.tolist(), *_columns(model, batch), strict=True):
            parts[frequency_hz].append(columns)
    joined = (list(zip(*own, strict=True)) for own in parts.values())
    return [Tone(*map(np.concatenate, own[:-1]), basis=block_diag(*own[-1])) for own in joined]  # type: ignore[misc]


def way_gains(model: "BenchModel", site: Site) -> tuple[Array, Array]:
    """The factor (F, surfaces) by which each surface's way reads over the model's, and how well that shows."""
    gains, weights = [], []
    for tone in tones(model, site):
        ways = without(tone.basis, tone.ways)
        gains.append(np.linalg.lstsq(ways, tone.measured, rcond=1e-3)[0])
        weights.append(np.sqrt(squared(ways).sum(0)))
    return np.array(gains), np.array(weights)


def best_static(measured: Array, field: Array, unit: Array, gain: float | None = None) -> tuple[float, complex, float]:
    """The gain g and static part s that bring g·|field + s·unit| nearest to some sizes, and the squares left."""
    overlap = np.vdot(unit, field) / (np.vdot(unit, unit) + 1e-300)
    field = field - overlap * unit
    usual = np.sqrt(squared(field).mean() / (squared(unit).mean() + 1e-300)) + 1e-300
    sizes = np.geomspace(0.1, 10 * (1 + measured.mean() / (measured.std() + 1e-300)), 24)
    statics = np.concatenate([[0], usual * np.outer(sizes, phasor(np.arange(16) * np.pi / 8)).ravel()])
    model = np.abs(field[:, None] + unit[:, None] * statics)
    gains = np.full(len(statics), gain) if gain else measured @ model / (squared(model).sum(0) + 1e-300)
    misfits = squared(measured[:, None] - gains * model).sum(0)
    # Each factor by which the static part outgrows the field must earn its place.
    best = int((misfits * (1 + np.abs(statics) / usual) ** (2 / len(measured))).argmin())
    return float(gains[best]), complex(statics[best] - overlap), float(misfits[best])


def without_glitches(sizes: Array) -> Array:
    """Sizes with the few largest cut down, since one glitch would outweigh all others in a sum of squares."""
    return np.asarray(np.minimum(sizes, 1.5 * np.percentile(sizes, 90)))
