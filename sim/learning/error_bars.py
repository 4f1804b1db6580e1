"""How far a fresh reading may lie from its prediction."""

import numpy as np

from sim.basics import Array, phasor, squared
from sim.learning.readings import Batch, Site
from sim.learning.slopes import Forward
from sim.learning.spread import DRAWS, Spread
from sim.learning.unknowns import Unknown, Unknowns
from sim.model.bench import BenchModel
from sim.model.room import stray_powers
from sim.model.terms import Term, Values

_RAYLEIGH_DB = 5.57
"""The standard deviation of the level of a wave of which only the mean power is known. A null is no less sure."""


def _prior_deviations(unknown: Unknown, spread: Spread) -> Array | None:
    """The prior's standard deviation of each of a term's numbers that no reading has touched, if there are any."""
    if unknown.group is None or unknown.term.name.startswith("stray"):
        return None
    scales, draws = unknown.scales * spread.widths.get(unknown.group, 1), spread.draws.get(unknown.term)
    if draws is None:
        return scales
    # Cells that always moved together have one draw among them, and each is still unknown on its own.
    is_tied = unknown.term.name in ("size", "phase") and len(np.unique(draws[0][draws[0] != 0])) < np.count_nonzero(
        draws[0]
    )
    return scales if is_tied else None


def _unread_stray(model: BenchModel, term: Term, frequencies_hz: Array) -> Array:
    """The power (M,) of what is not known of a static path, in the units of its term.

    At a new place it is that of the known places' static paths. Between a place's frequencies, it is what
    interpolation misses when it has to skip one of them.
    """
    values, ripple = model.values, term.named("stray_ripple")
    if term not in values:
        powers = list(stray_powers(values, term.array).values())
        return np.full(len(frequencies_hz), np.mean(powers) if powers else 0.0)
    if len(known_hz := values.get(term.named("frequencies"), ())) < 3 or ripple not in values:
        return np.zeros(len(frequencies_hz))
    steady = values[ripple] * phasor(2 * np.pi * values.number(term.named("stray_delay")) * np.asarray(known_hz))
    between = np.interp(frequencies_hz, known_hz, np.arange(len(known_hz))) % 1
    return np.asarray(squared(np.diff(steady, 2) / 2).mean() * 4 * between * (1 - between))


def level_uncertainty_db(model: BenchModel, spread: Spread, batch: Batch, each_frequency: bool) -> Array:
    """One standard deviation of each pattern's level: (P,) in the mean over the band, or (P, M) at `each_frequency`.

    It adds what the posterior leaves open, the prior of each term that was never read, and the readings' noise.
    """
    unknowns = Unknowns(model, [Site.of(model, [batch])], Values(), everything=True).listed()
    drawn = {
        term: draws for term, draws in spread.draws.items() if term.name != "drift" and not term.name.startswith("run_")
    }
    is_read = batch.place in spread.noises
    noise, results = spread.noises.get(batch.place if is_read else None), []
    echoes = [squared(value).sum() for term, value in model.values.items() if term.name == "echo_gain"]
    echo_share = 0 if is_read else sum(echoes) / max(len(spread.noises) - 1, 1)

    def over_band(values: Array) -> Array:
        return values if each_frequency else values.sum(0, keepdims=True)

    for block in Forward(model, batch, unknowns.keys() | drawn.keys()).blocks():
        pull, power = (block.predicted.conj() * block.scale)[..., None], squared(block.predicted)
        changes, variance = np.zeros((*over_band(power).shape, DRAWS)), np.zeros(over_band(power).shape)
        for term, slope in block.slopes():
            by_entry = over_band(pull * slope)
            if term in drawn:
                changes += (by_entry @ drawn[term].reshape(DRAWS, -1).T).real
            if term in unknowns and (scales := _prior_deviations(unknowns[term], spread)) is not None:
                columns = np.empty((*variance.shape, len(scales)), complex)
                unknowns[term].write(by_entry, columns)
                variance += squared(columns.real * scales).sum(2)
            if term.name == "stray":
                unread = _unread_stray(model, term, batch.sweeps.frequencies_hz)[:, None]
                variance += over_band(unread / 2 * squared(pull * slope).sum(2))
            if term.name == "size" and echo_share:  # a new place has echoes as strong as the others, from anywhere
                variance += echo_share / 2 * over_band(squared(pull * slope).sum(2))
        variance += squared(changes).mean(2) + (
            0 if noise is None else over_band(power * noise.variance(power)) * noise.tails
        )
        results.append((20 / np.log(10) * np.sqrt(variance) / (over_band(power) + 1e-300)).T)
    uncertainty_db = np.minimum(np.concatenate(results), 2 * _RAYLEIGH_DB)
    return np.asarray(uncertainty_db if each_frequency else uncertainty_db[:, 0])
