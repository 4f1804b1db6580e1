"""Benches, channels, weights and codes from users' programs, and held ports."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import serial

import risctl
import sim
from tests.support import BEHIND, DATA, SMALL, TWO_BOARDS, bench, document, posix_only, random_image, run

TWO_USERS = [*SMALL["user"], BEHIND]


def refused(message, function, *arguments):
    with pytest.raises(risctl.InputError, match=message) as caught:
        function(*arguments)
    assert caught.value.hint


def test_a_bench_goes_to_a_dict_and_back_from_any_folder():
    made = risctl.load_bench(DATA / "v1" / "bench.toml")
    tables = made.to_dict()
    assert risctl.make_bench(tables).digest() == made.digest()
    tables["user"][0]["position"] = np.array(tables["user"][0]["position"], np.float32) * 2
    tables["band"]["subcarriers"] = np.int64(3)
    assert len(risctl.make_bench(tables).frequencies_hz) == 3 and made.to_dict()["band"] != tables["band"]


def test_a_dict_is_checked_as_a_file_is():
    refused(r"surface\[ris\].elemnts is not a known key", risctl.make_bench, document(surface={"elemnts": [2, 2]}))
    refused(r"bs.position\[2\].*finite", risctl.make_bench, document(bs={"position": np.array([0, np.nan, 1])}))
    refused("takes a dict", risctl.make_bench, "bench.toml")


@pytest.mark.parametrize("name", ["gains-planar", "gains-spherical"])
def test_the_dense_channel_gives_the_rates_by_hand(name):
    tables = risctl.load_bench(DATA / "vectors" / f"{name}.toml").to_dict()
    made, rng = risctl.make_bench(document(tables, surface={"feed": "element"})), np.random.default_rng(0)
    weights = {
        s: {side: np.exp(6j * rng.random((4, 6))) * 0.7 for side in ("reflect", "transmit")} for s in ("s0", "s1")
    }
    beams = np.exp(6j * rng.random((4, 8)))
    settings, links = risctl.make_settings(made, weights | {"bs": beams}), risctl.channel(made)
    rows = links.direct.copy()
    for (surface, sides), facing in zip(weights.items(), made.scene.sides, strict=True):
        each = np.array([sides[("reflect", "transmit")[side]].ravel() for side in facing])
        rows += (links.outgoing[surface] * each) @ links.incoming[surface]
    power = np.abs(rows @ beams.T / np.sqrt(8) @ settings.to_dict()["precoder"]) ** 2
    own = np.einsum("mkk->mk", power)
    rates = np.log2(1 + own / (power.sum(2) - own + 1e-14)).sum(0)
    assert list(risctl.evaluate(made, settings).user_rates.values()) == pytest.approx(rates, rel=1e-9, abs=1e-12)


def test_the_channel_refuses_to_fill_the_memory():
    huge = document(band={"subcarriers": 4096}, surface={"elements": [256, 256]})
    refused("past the limit of 1 GB", risctl.channel, risctl.make_bench(huge))


def test_own_weights_become_their_nearest_codes_and_the_base_station_is_designed():
    made, codes = bench(**TWO_BOARDS), np.random.default_rng(0).integers(4, size=(4, 6))
    settings = risctl.make_settings(made, {"ris": {"reflect": np.exp(0.5j * np.pi * (codes + 0.3))}})
    found = risctl.compile_image(made, settings, rounding="nearest").image.codes(made)["ris"]
    assert (found["reflect_phase2"] == codes).all() and not found["reflect_phase1"].any() and not found["split"].any()
    blind = risctl.make_settings(made, {"bs": np.ones((1, 8)), "ris": {"reflect": np.exp(0.5j * np.pi * codes)}})
    assert risctl.evaluate(made, settings).snr_db["front"] > risctl.evaluate(made, blind).snr_db["front"] + 6


def test_wrong_weights_and_codes_are_named_with_their_place():
    made, ones = bench(**TWO_BOARDS), np.ones((4, 6))
    spot = np.arange(24).reshape(4, 6) == 8
    for message, given in {
        r"\['reflect'\] has the shape \[6, 4\]": {"reflect": ones.T},
        r"\['reflect'\]\[1\]\[2\] is NaN": {"reflect": np.where(spot, np.nan, 1)},
        r"\['transmit'\]\[1\]\[2\] has the size 1.1": {"transmit": 1.1j * spot},
        r"at \[1\]\[2\].*is 2": {"reflect": ones, "transmit": spot},
        "unknown key 'reflection'": {"reflection": ones},
    }.items():
        refused(message, risctl.make_settings, made, {"ris": given})
    image = random_image(made)
    codes = image.codes(made)
    assert risctl.make_image(made, codes).registers == image.registers
    for wrong in (4, -1, 0.5):
        changed = codes | {"ris": codes["ris"] | {"split": spot * wrong}}
        refused(rf"\['split'\]\[1\]\[2\] is {wrong}", risctl.make_image, made, changed)
    refused("lacks 'bs'", risctl.make_image, made, {"ris": codes["ris"]})


@posix_only
def test_connect_holds_the_port_keeps_the_promise_and_lets_go_on_every_exit():
    made = risctl.make_bench(document(**TWO_BOARDS))
    first, second = random_image(made, 1), random_image(made, 2)
    with risctl.MockLab(made, "serial") as mocks:
        port = mocks.bench.to_dict()["surface"][0]["address"]
        with pytest.raises(ZeroDivisionError), risctl.connect(mocks.bench) as lab:
            lab.push(first)
            with pytest.raises(serial.SerialException):
                serial.Serial(port, exclusive=True)
            with pytest.raises(risctl.DriverError, match="already holds"):
                risctl.push(mocks.bench, second)
            mocks.inject("ris", risctl.Faults(stuck_bit=0, stuck_level=1 - second.registers["ris"][0] % 2))
            with pytest.raises(risctl.PushFailed):
                lab.push(second)
            assert mocks.registers["bs"] == first.registers["bs"]
            mocks.inject("ris", risctl.Faults())
            lab.push(second)
            beam = lab.steer(azimuth_deg=20, elevation_deg=0)
            reading = lab.measure()
            assert reading.values == pytest.approx(reading.predicted)
            raise ZeroDivisionError
        assert mocks.registers == second.registers | beam.image.registers
        serial.Serial(port, exclusive=True).close()
        refused("closed", lab.push, first)


def test_settings_and_images_remember_their_objective_over_the_benchs():
    made = bench(**TWO_BOARDS, user=TWO_USERS, objective="max-min")
    assert not risctl.compile_image(made).unserved
    risctl.design(made, "sum-rate").settings.save("settings.json")
    run("compile", "bench.toml", "--settings", "settings.json", "-o", "image.json")
    image = risctl.load_image("image.json")
    assert (
        image.objective == risctl.decode(made, image).objective == "sum-rate" and risctl.evaluate(made, image).unserved
    )
    assert "is not followed" in run("design", "bench.toml", "--method", "paper").stderr


def test_the_starter_serves_both_users():
    assert min(risctl.apply(risctl.init_bench("bench.toml")).user_rates.values()) > 5


def test_results_are_short_at_a_prompt_and_safe_tables_in_a_notebook():
    made = bench(**TWO_BOARDS, user={"name": "<b>&"})
    applied, design = risctl.apply(made), risctl.design(made)
    results = [made, applied, applied.image, applied.outcomes, design, design.settings, risctl.channel(made)]
    results += [risctl.verify(made, applied.image), risctl.loss(made), risctl.codebook(made, range(40))]
    for result in results:
        assert len(repr(result)) < 120 and "<table>" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_sim_works_on_arrays_alone():
    surface = sim.Surface("ris", (0, 0, 0), (0, -1, 0), (4, 4), (0.005, 0.005))
    station, user = sim.BaseStation((-1, -2, 0), 0.005), sim.User("rx", (1, -2, 0), antenna=sim.Antenna(10))
    scene = sim.Scene(sim.Band(28e9, 0, 1), 1.0, 1e-14, station, (surface,), (user,))
    links = sim.channel_arrays(scene)
    field = np.abs(links.outgoing["ris"][0, 0] * links.incoming["ris"][0, :, 0]).sum()
    assert sim.rates_of(scene, sim.design(scene).settings)[0] == pytest.approx(np.log2(1 + field**2 / 1e-14))


@pytest.mark.parametrize("name", ["room.npz", "room.mat"])
def test_a_saved_channel_stands_in_for_its_geometry(name):
    changes = TWO_BOARDS | {"user": [SMALL["user"][0] | {"direct": "50 dB"}, BEHIND]}
    changes["surface"] = changes["surface"] | {"name": "ris 1"}
    made = bench(**changes)
    risctl.channel(made).save(name)
    given, design = bench(**changes, link={"channel": name}), risctl.design(made)
    assert risctl.evaluate(given, design.settings).sum_rate == pytest.approx(design.sum_rate, rel=1e-9)
    assert risctl.design(given).sum_rate > 0.999 * design.sum_rate and risctl.loss(given).loss > 0
    for command in (["pattern", "-o", "p.png"], ["codebook", "--azimuth", 0, "-o", "b.json"], ["tune"]):
        assert "needs the geometry" in run(command[0], "bench.toml", *command[1:], status=2).stderr


def test_a_channel_file_is_read_as_matlab_saves_it_and_checked_first():
    links = risctl.channel(bench())
    good = {"format": "risctl-channel/1", "frequencies_hz": links.frequencies_hz[None]}
    good |= {"incoming": {"ris": links.incoming["ris"][:, :, 0]}, "outgoing": {"ris": links.outgoing["ris"]}}

    def load(name):
        return risctl.channel(bench(link={"channel": name}))

    scipy.io.savemat("good.mat", good)
    assert (load("good.mat").incoming["ris"] == links.incoming["ris"]).all()
    scipy.io.savemat("struct.mat", {"room": good})
    assert (load("struct.mat").incoming["ris"] == links.incoming["ris"]).all()
    for message, change in {
        r"incoming.ris has the shape \[24, 4\]": {"incoming": {"ris": np.ones((24, 4))}},
        r"frequencies_hz\[0\]": {"frequencies_hz": links.frequencies_hz / 1e9},
        r"direct has the shape \[20, 20\]": {"direct": np.zeros((20, 20))},
        "outgoing.ris.*NaN": {"outgoing": {"ris": links.outgoing["ris"] * np.nan}},
    }.items():
        scipy.io.savemat("bad.mat", good | change, do_compression=True)
        refused(message, load, "bad.mat")
    Path("new.mat").write_bytes(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(512))
    refused("version 7.3", load, "new.mat")
    np.savez("objects.npz", direct=np.array([print], object))
    refused("Object arrays cannot be loaded", load, "objects.npz")
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("direct.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c16", "fortran_order": False, "shape": (10**6,) * 2})
    refused("huge.npz is not a valid", load, "huge.npz")


@pytest.mark.parametrize("carrier_hz", [0, 28e9])
def test_paths_add_up_to_the_line_of_sight(carrier_hz):
    made = bench(link={"wavefront": "spherical"}, surface={"element": "isotropic"})
    cells, hops = made.scene.surfaces[0].offsets_m, {}
    for hop, end, shape in (("incoming", made.scene.bs, (24, 1, 1)), ("outgoing", made.scene.users[0], (1, 24, 1))):
        delay = np.linalg.norm(cells - end.position_m, axis=1).reshape(shape) / 299_792_458
        gain = np.exp(-2j * np.pi * carrier_hz * delay) / (4 * np.pi * 28e9 * delay)
        hops[hop] = {"ris": (np.dstack([gain, gain]), np.dstack([delay, 0 * delay - 1]))}
    traced = risctl.channel_from_paths(made.frequencies_hz, **hops, carrier_hz=carrier_hz)
    scale = (28e9 / traced.frequencies_hz)[:, None, None]
    assert traced.incoming["ris"] * scale == pytest.approx(risctl.channel(made).incoming["ris"], rel=1e-6)
    assert risctl.design(
        risctl.make_bench(made.to_dict() | {"link": SMALL["link"] | {"channel": traced}})
    ).sum_rate == pytest.approx(risctl.design(made).sum_rate, rel=0.01)
