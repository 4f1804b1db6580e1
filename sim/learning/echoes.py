"""Parts what a board does from what the room does.

Each element's measured share, over the model's, is its own error times the field that lights it. The errors are
independent from cell to cell. The field is a few waves, each a smooth phase across the surface: the line of sight,
a little off the stated geometry, and the echoes. Waves are added while they explain more than chance would.
"""

from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor, squared
from sim.optimise.climb import climb

_MOST_WAVES = 24
_CHANCE = 9.0
"""With the logarithm of the number of elements, the fall in the cost that a new wave must bring."""
_DEAD_SHARE, _DEAD_ODDS = 0.02, 6.0
_PADDING = 4


@dataclass(frozen=True, eq=False)
class Parted:
    """The `field` (N,) of the room, each element's `gain` with its `precision`, and which elements are `dead`.

    `cost` is the negative log-likelihood with a price for each wave; `plain` says that the field is the model's.
    """

    field: Array
    gain: Array
    precision: Array
    dead: Array
    cost: float
    waves: int
    plain: bool


@dataclass(frozen=True, eq=False)
class _Waves:
    """Each wave's complex `size` (L,) and `shape` (L, 5): its phase's terms in x, y, x², x·y and y²."""

    size: Array
    shape: Array


class _Fit:
    """Phase errors are often far larger than errors of size, so each has its own variance."""

    def __init__(self, ratio: Array, noise: Array, shape: tuple[int, int]) -> None:
        self.ratio, self.magnitude, self.noise, self.grid = ratio, np.abs(ratio), noise, shape
        y, x = (np.linspace(-1, 1, n) * (n > 1) for n in shape)
        x, y = (part.ravel() for part in np.meshgrid(x, y))
        self.terms = np.array([x, y, x * x, x * y, y * y])
        self.alive = np.isfinite(noise).astype(float)
        self.noise = np.where(self.alive, noise, 1e6)
        self.size_variance = self.phase_variance = 1.0

    def field(self, waves: _Waves) -> Array:
        return np.asarray(waves.size @ phasor(waves.shape @ self.terms))

    def _weights(self) -> tuple[Array, Array]:
        along = self.alive / (self.noise + 2 * self.size_variance * (0.5 + squared(self.ratio) / 2))
        across = self.alive / (self.noise + 2 * self.phase_variance * (0.2 + 0.8 * squared(self.ratio)))
        return np.maximum(along, across), across

    def cost(self, field: Array) -> tuple[float, Array]:
        """The cost under the present variances, and the change of the field that would lower it fastest."""
        (along, across), size = self._weights(), np.maximum(np.abs(field), 1e-12)
        error, short = self.ratio - field, (self.magnitude - size) * (along - across)
        return float(across @ squared(error) + short @ (self.magnitude - size)), across * error + short * field / size

    def odds_of_death(self, field: Array) -> Array:
        """The logarithm of the odds that a gain of 0 explains an element better than a healthy one does."""
        size = np.abs(field)
        zero, spread = self.noise + 0.002 * size**2 + 1e-6, self.noise / 2 + self.size_variance * (0.7 + 0.3 * size**2)
        if_dead = -(self.magnitude**2) / zero - np.log(zero / 2)
        # The healthy have a long tail, since a wave that was too weak to be found may deepen a fade.
        if_alive = -3 * np.log1p((self.magnitude - size) ** 2 / (5 * spread)) - np.log(
            2.6 * np.sqrt(spread) * (size / 2 + 0.1)
        )
        return np.asarray(if_dead - if_alive + np.log(_DEAD_SHARE))

    def learn(self, field: Array) -> None:
        """Estimate the variances from what the field leaves, and which elements to leave out as dead."""
        lit = self.noise < 1e6
        for _ in range(2):
            weight = self.alive / (self.noise + 0.05)
            short, count = (self.magnitude - np.abs(field)) ** 2, weight.sum()
            aside = squared(self.ratio - field) - short
            self.size_variance = max(float(weight @ (short - self.noise / 2) / count), 4e-4)
            self.phase_variance = max(float(weight @ (aside - self.noise / 2) / count), 4e-4)
            self.alive = lit / (1 + np.exp(np.minimum(self.odds_of_death(field), 30)))

    def likelihood(self) -> float:
        noise = float(np.median(self.noise[self.noise < 1e6])) / 2
        return float(
            (self.noise < 1e6).sum() * np.log((self.size_variance + noise) * (self.phase_variance + noise)) / 2
        )

    def polished(self, waves: _Waves, free: Array, iterations: int = 40) -> _Waves:
        """The best waves near these. `free` (L, 5) says which terms may move."""
        count, unit = len(waves.size), free / np.maximum(np.abs(waves.size), 0.1)[:, None] * 2

        def unpacked(point: Array) -> _Waves:
            return _Waves(point[: 2 * count].view(complex), waves.shape + point[2 * count :].reshape(-1, 5) * unit)

        def function(point: Array) -> tuple[float, Array]:
            trial = unpacked(point)
            each = phasor(trial.shape @ self.terms)
            cost, pull = self.cost(trial.size @ each)
            each *= pull.conj()
            by_shape = -(trial.size[:, None] * each).imag @ self.terms.T * unit
            return -cost / scale, 2 * np.concatenate([each.sum(1).conj().view(float), by_shape.ravel()]) / scale

        scale = 20 * float(self._weights()[0].sum())
        return unpacked(
            climb(function, np.concatenate([waves.size.view(float), np.zeros(5 * count)]), iterations, 1e-7)[0]
        )

    def candidates(self, field: Array, away_from_sight: bool) -> list[tuple[complex, Array]]:
        """The plane waves that the residual holds most of, by two measures: its pull, and the residual itself."""
        padded, found = tuple(_PADDING * n if n > 1 else 1 for n in self.grid), []
        turns = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(p) * (n - 1) / 2 for p, n in zip(padded, self.grid, strict=True)),
            indexing="ij",
        )
        for residual, weight in (
            (self.cost(field)[1], sum(self._weights()) / 2),
            ((self.ratio - field) * self.alive, self.alive),
        ):
            spectrum = np.abs(np.fft.fft2(residual.reshape(self.grid), padded))
            peak = np.unravel_index((spectrum * (np.hypot(*turns) > np.pi * away_from_sight - 1e-9)).argmax(), padded)
            shape = np.array([turns[1][peak], turns[0][peak], 0, 0, 0])
            found.append((complex(residual @ phasor(-shape @ self.terms) / np.sum(weight)), shape))
        return found


def _grown(fit: _Fit, rigid: bool, most: int) -> tuple[_Waves, float, bool]:
    """The waves, their cost, and whether they are just the model's line of sight."""
    price, lit = _CHANCE + np.log(len(fit.ratio)), fit.alive > 0
    mean = fit.ratio[lit].mean()
    waves = _Waves(np.array([phasor(np.angle(mean)) * np.median(fit.magnitude[lit])]), np.zeros((1, 5)))
    free, plain = np.zeros((1, 5)), True
    sight = np.array([[1, 1, *[not rigid] * 3]])
    fit.learn(fit.field(waves))
    best = fit.likelihood()
    for _ in range(min(most, int(lit.sum()) // 8)):
        memory, trials = (fit.alive, fit.size_variance, fit.phase_variance), []
        options = [(waves, np.vstack([sight, free[1:]]))] if not free[0].any() else []
        if plain and not rigid:  # the receiver may be too far off for a climb from the stated direction
            size, shape = fit.candidates(0 * fit.ratio, False)[1]
            options.append((_Waves(np.abs(waves.size) * np.exp(1j * np.angle(size)), shape[None]), sight))
        for size, shape in fit.candidates(fit.field(waves), rigid):
            options.append(
                (_Waves(np.append(waves.size, size), np.vstack([waves.shape, shape])), np.vstack([free, np.ones(5)]))
            )
        for start, moving in options:
            fit.alive, fit.size_variance, fit.phase_variance = memory
            trial = fit.polished(start, moving)
            fit.learn(fit.field(trial))
            trials.append((fit.likelihood(), trial, moving))
        reached, trial, moving = min(trials, key=lambda found: found[0])
        fit.alive, fit.size_variance, fit.phase_variance = memory
        if reached > best - price:
            break
        fit.learn(fit.field(trial))
        waves, free, plain = fit.polished(trial, moving, 20), moving, False
        fit.learn(fit.field(waves))
        best = fit.likelihood()
    if rigid and (abs(waves.size[0]) < abs(mean) / 2 or np.abs(waves.shape[0]).max() > np.pi / 2):
        best = np.inf  # an echo has taken the place of the line of sight
    return waves, best + price * (len(waves.size) - 1 + free[0].any()), plain


def wave_share(factors: Array) -> float:
    """The share of a grid's power that lies in its strongest plane wave: 1 for a mere error of direction."""
    spectrum = squared(np.fft.fft2(factors, [_PADDING * size for size in factors.shape]))
    return float(spectrum.max() / (factors.size * squared(factors).sum() + 1e-300))


def part_echoes(ratio: Array, noise: Array, shape: tuple[int, int], rigid: bool = False, waves: bool = True) -> Parted:
    """Part `ratio` (N,) into field and gains. `noise` is each entry's variance, and infinite where none was measured.

    With `rigid`, the line of sight keeps the curvature that the geometry gives it, so that fits can be compared.
    Without `waves`, the field is taken to be the model's.
    """
    lit = np.isfinite(noise)
    level = float(np.sqrt(np.mean(squared(ratio[lit]))))
    fit = _Fit(ratio / level, noise / level**2, shape)
    found, cost, plain = _grown(fit, rigid, _MOST_WAVES * waves)
    field = fit.field(found)
    fit.learn(field)
    size, doubt = np.maximum(np.abs(field), 1e-6), 3.5 * (len(found.size) - plain) / lit.sum()
    # What the noise and the field's own uncertainty leave of each element's error, under a prior that all share.
    size_noise = (fit.noise / 2 + doubt * fit.size_variance) / size**2
    phase_noise = (fit.noise / 2 + doubt * fit.phase_variance) / size**2
    length = 1 + (fit.magnitude / size - 1) * fit.size_variance / (
        fit.size_variance + size_noise + (not plain) * fit.size_variance / size**2
    )
    # Echoes too weak or too many to be found spread the phases as far as they spread the sizes.
    unfound = (not plain) * fit.size_variance
    spread = max(fit.phase_variance - unfound, 0) * (fit.phase_variance > 5e-4) + 1e-9
    phase_noise = phase_noise + unfound / size**2
    pull = max(1 - spread / 2, 0) / spread + fit.ratio / field / phase_noise
    dead = lit & (fit.odds_of_death(field) > np.log(_DEAD_ODDS if not plain else 3))
    gain = np.where(lit, np.where(dead, 0, length * phasor(np.angle(pull))), 1)
    return Parted(field * level, gain, lit / phase_noise, dead, cost, len(found.size), plain)
