import json
from dataclasses import replace

import numpy as np
import pytest

import risctl
from sim.analysis.pattern import array_factor, bs_gain, bs_pattern, surface_gain, surface_pattern
from sim.basics import C, unit
from sim.channel import model as channel
from sim.channel.model import ChannelModel, exact_channel
from sim.optimise.focus import focus_bs, focus_surface
from sim.rates import user_rates
from sim.scene import Band
from sim.settings import weights_at
from tests.sim.scenes import dense_rates, random_scene, random_settings
from tests.support import DATA

MODELS = pytest.mark.parametrize(
    ("wavefront", "feed"), [(w, f) for w in ("planar", "spherical") for f in ("element", "combined")]
)


@pytest.mark.parametrize("name", ["planar-element", "spherical-combined", "gains-planar", "gains-spherical"])
def test_evaluate_matches_the_reference_vectors(name):
    bench = risctl.load_bench(DATA / "vectors" / f"{name}.toml")
    result = risctl.evaluate(bench, risctl.load_settings(DATA / "vectors" / f"{name}.settings.json", bench))
    for key, value in json.loads((DATA / "vectors" / "expected.json").read_text())[name].items():
        assert getattr(result, key) == pytest.approx(value, rel=1e-9)


@MODELS
@pytest.mark.parametrize("seed", range(3))
def test_factored_channel_matches_dense_matrices(wavefront, feed, seed, monkeypatch):
    monkeypatch.setattr(channel, "ENTRIES", 1 << 11)  # several blocks of subcarriers
    scene = random_scene(seed, wavefront, feed)
    settings, compressed = random_settings(scene, seed), ChannelModel(scene)
    expected = dense_rates(scene, settings)
    assert user_rates(exact_channel(scene, settings.arrays).gain, settings.precoder) == pytest.approx(
        expected, rel=1e-9
    )
    effective = compressed.effective(weights_at(settings.arrays, compressed.frequencies_hz))
    assert user_rates(effective.gain, settings.precoder) == pytest.approx(expected, rel=1e-4)


def dirichlet(count, x):
    return np.abs(np.sinc(count * x / 2) / np.sinc(x / 2))


@pytest.mark.parametrize("user", [0, 1])
def test_array_gains_follow_equations_8_9_and_22(user):
    scene = replace(random_scene(1), band=Band(60e9, 12e9, 16))
    half, detuning = scene.band.wavelength_m / 2, scene.band.frequencies_hz / 60e9 - 1
    surface = replace(scene.surfaces[0], elements=(16, 12), pitch_m=(half, half))
    inward, outward = (
        surface.axes[:2] @ unit(np.subtract(end.position_m, surface.position_m))
        for end in (scene.bs, scene.users[user])
    )

    def gain(subsurfaces, feed):
        placed = replace(scene, surfaces=(replace(surface, subsurfaces=subsurfaces, feed=feed),))
        return surface_gain(placed, 0, focus_surface(placed, 0, (user,)), user)

    def block(rows, cols, cosines):
        return dirichlet(cols, detuning * cosines[0]) * dirichlet(rows, detuning * cosines[1])

    assert gain(None, "element") == pytest.approx(block(16, 12, inward + outward), abs=1e-9)
    assert gain((16, 12), "element") == pytest.approx(1)
    assert gain((4, 2), "combined") == pytest.approx(block(4, 6, inward) * block(4, 6, outward), abs=1e-9)


def test_base_station_gain_is_that_of_one_sub_array():
    scene = random_scene(2)
    sine = unit(np.subtract(scene.surfaces[0].position_m, scene.bs.position_m)) @ unit(scene.bs.axis)
    settings, frequencies = focus_bs(scene, (0, 0)), scene.band.frequencies_hz
    expected = dirichlet(4, (frequencies / 60e9 - 1) * sine)
    assert bs_gain(scene, settings)[:, 0, 0] == pytest.approx(expected)
    assert bs_pattern(scene, settings, frequencies, np.arcsin([sine]))[:, 0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("user", [0, 1])
def test_pattern_toward_a_user_is_its_gain(user):
    scene = random_scene(3)
    surface, settings = scene.surfaces[0], random_settings(scene, 0).arrays[1]
    right, up, forward = surface.axes @ unit(np.subtract(scene.users[user].position_m, surface.position_m))
    angles = np.degrees([np.arctan2([right], abs(forward)), np.arcsin([up])])
    found = surface_pattern(scene, 0, settings, scene.sides[0, user], scene.band.frequencies_hz, *angles)
    assert found[:, 0] == pytest.approx(surface_gain(scene, 0, settings, user))


def test_array_factor_matches_phased_array_modeling():
    import phased_array

    geometry = phased_array.create_rectangular_array(32, 32, 0.5, 0.6)
    weights = phased_array.quantize_phase(phased_array.steering_vector(2 * np.pi, geometry.x, geometry.y, 25, 40), 2)
    theta, phi = np.meshgrid(np.linspace(0, np.pi / 2, 91), np.linspace(0, 2 * np.pi, 181), indexing="ij")
    field = weights[np.lexsort((geometry.x, -geometry.y))].reshape(32, 32)
    ours = array_factor(field, (0.6, 0.5), C, np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi))
    assert (
        np.abs(
            ours - phased_array.array_factor_vectorized(theta, phi, geometry.x, geometry.y, weights, 2 * np.pi)
        ).max()
        < 1e-9
    )
