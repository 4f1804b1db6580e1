"""Regressions of readings on the model's field, for first guesses of gains and delays that may be anything."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, phasor, squared
from sim.model.linearised import Forward
from sim.model.readings import Batch, Site
from sim.model.scanning import strongest_delay_s

if TYPE_CHECKING:
    from sim.model.bench import BenchModel


def gain_and_delay(offsets_hz: Array, values: Array) -> tuple[complex, float]:
    """The mean value at the centre frequency, and the delay, that best follow values at these offsets from it."""
    delay_s = strongest_delay_s(offsets_hz, values)
    return complex(np.mean(values * phasor(2 * np.pi * offsets_hz * delay_s))), delay_s


@dataclass(frozen=True, eq=False)
class Tone:
    """Readings (P,) at one frequency, and what the model makes of them with the cable as far as that is known.

    `field` is the whole prediction, and `ways` (P, surfaces) has each surface's part. `statics` (P, n) are what static
    paths of size 1 would add: one beside each surface, and last the direct one.
    """

    measured: Array
    field: Array
    ways: Array
    statics: Array

    def without_statics(self, values: Array) -> Array:
        """The part of values (P, ...) that no static path can explain."""
        statics = self.statics / (np.linalg.norm(self.statics, axis=0) + 1e-300)
        return np.asarray(values - statics @ np.linalg.lstsq(statics, values, rcond=1e-3)[0])


def _tones_of_batch(model: "BenchModel", batch: Batch) -> Iterator[tuple[float, list[Array]]]:
    geometry = batch.geometry
    for block in Forward(model, batch).blocks():
        field, units = block.field, [*geometry.stray_units.values(), geometry.free_space]
        ways = np.stack([block.scale * through for through in field.through.values()], axis=2)
        statics = np.stack([block.scale * field.from_antennas(unit) for unit in units], axis=2)
        for m, frequency_hz in enumerate(batch.frequencies_hz.tolist()):
            yield frequency_hz, [block.measured[m], block.predicted[m], ways[m], statics[m]]


def tones(model: "BenchModel", site: Site) -> list[Tone]:
    """A tone for each of a site's frequencies."""
    parts: dict[float, list[list[Array]]] = {frequency_hz: [] for frequency_hz in site.frequencies_hz.tolist()}
    for batch in site.batches:
        for frequency_hz, columns in _tones_of_batch(model, batch):
            parts[frequency_hz].append(columns)
    return [Tone(*map(np.concatenate, zip(*own, strict=True))) for own in parts.values()]


def way_gains(model: "BenchModel", site: Site) -> tuple[Array, Array]:
    """The factor (F, surfaces) by which each surface's way reads over the model's, and how well that shows."""
    gains, weights = [], []
    for tone in tones(model, site):
        ways = tone.without_statics(tone.ways)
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
