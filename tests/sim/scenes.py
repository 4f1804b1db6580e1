"""Random scenes, and the model written out with dense matrices, as a check on the factored one."""

import numpy as np

from sim.basics import C
from sim.scene import Band, BaseStation, Scene, Surface, User
from sim.settings import ArraySettings, Settings


def random_scene(seed, wavefront="planar", feed="element", surfaces=2, users=3, chains=2, subcarriers=4):
    rng, band = np.random.default_rng(seed), Band(60e9, 6e9, subcarriers)
    half = band.wavelength_m / 2

    def near(*point):
        return tuple(np.add(point, rng.normal(0, 0.2, 3)))

    panels = tuple(
        Surface(
            f"s{r}",
            near(1.5 * r, 0, 0),
            near(0, -2, 0),
            (4, 6),
            (half, 1.2 * half),
            subsurfaces=(2, 3),
            feed=feed,
            element="isotropic",
        )
        for r in range(surfaces)
    )
    people = tuple(
        User(f"u{k}", near(rng.uniform(-1, 2), 2 * (-1) ** (k + 1), rng.uniform(-1, 1))) for k in range(users)
    )
    return Scene(
        band,
        1.0,
        1e-14,
        BaseStation(near(-1, -3, 1), half, near(1, 0, 0), 8, chains, 2),
        panels,
        people,
        0.01,
        wavefront,
    )


def random_settings(scene, seed):
    rng, arrays = np.random.default_rng(seed), []
    for array in scene.arrays:
        grid = array.grid
        first, second = rng.uniform(0, 2 * np.pi, (2, grid.sides, grid.size))
        angle = rng.uniform(0.1, 1.4, grid.size)
        amplitude = np.array([np.cos(angle), np.sin(angle)]) if grid.sides == 2 else np.ones((1, grid.size))
        arrays.append(
            ArraySettings(
                grid, first * (grid.sides - 1), second, amplitude, rng.uniform(0, 2e-11, (grid.sides, grid.group_count))
            )
        )
    shape = (scene.band.subcarriers, scene.bs.rf_chains, 2 * len(scene.users))
    return Settings(tuple(arrays), rng.normal(0, 0.1, shape).view(complex))


def _hop(scene, frequency, a, a_offsets, b, b_offsets):
    """From each element of a (columns) to each of b (rows)."""
    distance = np.linalg.norm(np.subtract(b, a))
    path = distance + (b_offsets[:, None] - a_offsets) @ np.subtract(b, a) / distance
    if scene.wavefront == "spherical":
        distance = path = np.linalg.norm((b + b_offsets)[:, None] - (a + a_offsets), axis=2)
    return (
        C
        / (4 * np.pi * frequency * distance)
        * np.exp(-scene.absorption_per_m * distance / 2 - 2j * np.pi * frequency * path / C)
    )


def dense_rates(scene, settings):
    bs, rates = scene.bs, np.zeros(len(scene.users))
    for frequency, precoder in zip(scene.band.frequencies_hz, settings.precoder, strict=True):
        delay = settings.arrays[0].delay_s.reshape(bs.rf_chains, -1).repeat(bs.antennas // bs.delays_per_chain, 1)
        beams = np.exp(1j * settings.arrays[0].phase2_rad.reshape(delay.shape) - 2j * np.pi * frequency * delay).T
        for k, user in enumerate(scene.users):
            row = 0
            for surface, values in zip(scene.surfaces, settings.arrays[1:], strict=True):
                side = int(np.dot(np.subtract(user.position_m, surface.position_m), surface.normal) < 0)
                group = np.array([r // 2 * 3 + c // 2 for r in range(4) for c in range(6)])
                mixing = (group[:, None] == group) / 4 if surface.feed == "combined" else np.eye(24)
                outer = values.amplitude[side] * np.exp(
                    1j * values.phase2_rad[side] - 2j * np.pi * frequency * values.delay_s[side][group]
                )
                inward = _hop(scene, frequency, bs.position_m, bs.offsets_m, surface.position_m, surface.offsets_m)
                onward = _hop(
                    scene, frequency, surface.position_m, surface.offsets_m, user.position_m, np.zeros((1, 3))
                )
                row = row + onward @ np.diag(outer) @ mixing @ np.diag(np.exp(1j * values.phase1_rad[side])) @ inward
            power = np.abs(row @ beams @ precoder)[0] ** 2 / bs.antennas
            rates[k] += np.log2(1 + power[k] / (power.sum() - power[k] + scene.noise_w))
    return rates
