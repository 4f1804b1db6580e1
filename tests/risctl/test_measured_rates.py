"""The rates that users really get, the precoder for them, and the files that carry it to a radio."""

import csv
import json
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import risctl
from risctl.lab.virtual.room import VirtualBench
from sim.analysis.measured_channel import MeasuredChannel
from tests.support import bench, document, example, run, run_json, write_bench

SYSTEM = example("system")
USERS = [user["name"] for user in SYSTEM["user"]]
NOISE_W, POWER_W = 10 ** (-115 / 10 - 3), 0.1


@cache
def compiled():
    return risctl.compile_image(risctl.make_bench(SYSTEM))


def true_channel(made, image):
    """S21 [subcarrier][user][chain] of the virtual bench."""
    model = VirtualBench(made, dict).model
    arrays = [model.coded(m.index, m.layout.unpack(image.registers[name])) for name, m in made.mounts.items()]
    return model.s21(arrays, made.scene.band.frequencies_hz)


def true_rates(channel, precoder):
    rates = np.zeros(channel.shape[1])
    for subcarrier, user in np.ndindex(channel.shape[:2]):
        powers_w = [abs(channel[subcarrier, user] @ stream) ** 2 for stream in precoder[subcarrier].T]
        rates[user] += np.log2(1 + powers_w[user] / (sum(powers_w) - powers_w[user] + NOISE_W))
    return rates


def readers(channel, snr_db=50, users=USERS, seed=0, factor=lambda user, reading: 1):
    """Each user's reader. `factor` is what its cable does to its reading with this number."""
    rng, counts = np.random.default_rng(seed), dict.fromkeys(users, 0)
    spread = abs(channel).max() * 10 ** (-snr_db / 20) / 2**0.5

    def at(name):
        def read(frequencies_hz, chain):
            user, counts[name] = users.index(name), counts[name] + 1
            noise = rng.normal(0, spread, 2 * len(frequencies_hz)).view(complex)
            return (channel[:, user, chain] + noise) * factor(user, counts[name] - 1)

        return read

    return {name: at(name) for name in users}


def measured(made, image=None, **choices):
    return risctl.measure_rates(made, image or compiled().image, check_lag=False, **choices)


def values(by_user):
    return np.array(list(by_user.values()))


def test_rates_are_the_true_ones_and_adapting_wins_back_most_of_the_promise():
    made = bench(SYSTEM, virtual={"snr": "50 dB"})
    result, channel = risctl.measure_rates(made, compiled().image, adapt=True), true_channel(made, compiled().image)
    promise = values(compiled().user_rates)
    assert values(result.predicted_rates) == pytest.approx(promise)
    assert values(result.before.user_rates) == pytest.approx(true_rates(channel, compiled().image.precoder), abs=0.3)
    assert values(result.user_rates) == pytest.approx(true_rates(channel, result.image.precoder), abs=0.5)
    assert (
        min(result.before.user_rates.values())
        < 0.6 * promise.min()
        < 0.85 * promise.min()
        < values(result.user_rates).min()
    )
    assert values(result.mean_rates) == pytest.approx(values(result.user_rates) / 4)
    assert abs(result.channel - channel).max() < 0.01 * abs(channel).max()
    assert risctl.verify(made, result.image).ok and risctl.runs(made)[-1].readings < result.readings < 150


def test_the_uncertainty_covers_the_error_and_shrinks_with_repeats():
    rng, precoder = np.random.default_rng(0), compiled().image.precoder
    channel = true_channel(risctl.make_bench(SYSTEM), compiled().image)
    spread, sizes, errors = 0.02 * abs(channel).max(), {}, []
    for count in (3, 12) * 12:
        repeats = channel + spread * rng.normal(size=(count, *channel.shape, 2)).view(complex)[..., 0]
        known = MeasuredChannel.of(repeats / NOISE_W**0.5)
        told = np.log2(1 + 10 ** (known.sinr_db(precoder) / 10)).sum(0)
        sizes[count] = known.uncertainty(precoder).rates
        errors.append((told - true_rates(channel, precoder)) / sizes[count])
    assert 0.75 < np.sqrt(np.mean(np.square(errors))) < 1.3 and abs(np.mean(errors)) < 0.3
    assert sizes[12].mean() == pytest.approx(sizes[3].mean() / 2, rel=0.3)


def test_a_null_under_the_instruments_noise_is_not_claimed():
    made = bench(SYSTEM, virtual=dict.fromkeys(("phase_error", "delay_error", "chain_delay", "chain_gain")))
    result = measured(made, reader=readers(true_channel(made, compiled().image), snr_db=20), repeat=3)
    short = values(compiled().user_rates) - values(result.user_rates)
    assert (short > 1).all() and (short < 3 * values(result.uncertainty)).all()
    assert "scatter too much" in result.notes[-1]


def test_cables_of_the_receivers_and_a_stated_loss_change_no_rate():
    made = bench(SYSTEM)
    channel, frequencies_hz = true_channel(made, compiled().image), made.scene.band.frequencies_hz
    plain = measured(made, reader=readers(channel))

    def cable(user, reading):
        return 0.1 * np.exp(2j * (reading // 2) - 2j * np.pi * frequencies_hz * user * 3e-9)

    lossy = bench(SYSTEM, instrument={"loss": "20 dB"})
    stated = measured(lossy, reader=readers(channel, factor=cable))
    assert stated.user_rates == pytest.approx(plain.user_rates) and stated.uncertainty[USERS[0]] < 0.1
    assert values(stated.s21_db) == pytest.approx(values(plain.s21_db) - 20)
    unstated = measured(made, reader=readers(channel, factor=cable))
    assert values(unstated.snr_db) == pytest.approx(values(plain.snr_db) - 20)
    relative = measured(bench(SYSTEM, instrument={"loss": "unknown"}), reader=readers(channel, factor=cable))
    assert values(relative.snr_db) == pytest.approx(values(compiled().snr_db), abs=1)
    assert any("model's level" in note for note in relative.tables()[0].notes)


def test_an_adapted_precoder_keeps_the_power_whatever_the_phase_between_two_like_beams():
    tables = document(
        SYSTEM, surface=SYSTEM["surface"][:1], user=SYSTEM["user"][::2], instrument=SYSTEM["instrument"][::2]
    )
    made = bench(tables)
    image = risctl.compile_image(made).image
    result = measured(made, image, adapt=True)
    powers_w = [
        risctl.evaluate(made, replace(image, precoder=result.image.precoder * [[1], [turn]])).power_w
        for turn in np.exp(1j * np.linspace(0, 6, 7))
    ]
    assert max(powers_w) <= POWER_W and min(result.user_rates.values()) > min(result.before.user_rates.values())


def test_a_limit_is_judged_by_the_readings_and_adapting_keeps_it():
    users = [SYSTEM["user"][0], SYSTEM["user"][1] | {"limit": "-105 dBm"}]
    made = bench(SYSTEM, user=users, instrument=SYSTEM["instrument"][:2], virtual={"snr": "60 dB"})
    image, before = risctl.compile_image(made).image, risctl.read(made).registers
    image.save("image.json")
    assert "does not hold" in run("measure", "bench.toml", "--rates", "image.json", status=1).stdout
    assert risctl.read(made).registers == before
    result = measured(made, image, adapt=True)
    level_w = (abs(true_channel(made, image)[:, 1:] @ result.image.precoder) ** 2).sum()
    assert result.limits_met and 10 * np.log10(level_w) + 30 < -105
    assert result.user_rates[USERS[0]] > 0.9 * result.before.user_rates[USERS[0]]


def test_what_cannot_be_measured_is_named_and_leaves_the_boards_alone():
    made = bench(SYSTEM)
    channel, before = true_channel(made, compiled().image), risctl.read(made).registers
    with pytest.raises(risctl.InputError, match=r"nothing reads back-east from chain 0, 1$"):
        measured(bench(SYSTEM, instrument=SYSTEM["instrument"][:3]))
    with pytest.raises(risctl.InputError, match=r"nothing reads front-east from chain 1$"):
        measured(made, reader=readers(channel) | {USERS[1]: lambda f: channel[:, 1, 0]})
    with pytest.raises(risctl.InputError, match="powers alone"):
        measured(made, reader=dict.fromkeys(USERS, lambda chain: 1e-9))
    with pytest.raises(risctl.InputError, match="powers alone"):
        measured(bench(SYSTEM, instrument={"kind": "power", "parameter": None}))
    with pytest.raises(risctl.DriverError, match="chains 0 and 1 read the same"):
        measured(made, reader=readers(channel[:, :, [0, 0]]))
    assert risctl.read(made).registers == before
    mended = measured(made, reader=readers(channel))
    assert values(mended.user_rates) == pytest.approx(true_rates(channel, compiled().image.precoder), abs=0.3)


def test_one_chain_needs_only_powers():
    made = bench(example("virtual"), instrument={"kind": "power", "parameter": None})
    image = risctl.compile_image(made).image
    result = measured(made, image)
    level_dbm = risctl.measure(made, repeat=8)
    assert result.received_dbm["rx"] == pytest.approx(level_dbm.mean_levels(level_dbm.values)[0], abs=0.4)
    assert "only the centre's power" in result.notes[1]


@pytest.mark.parametrize(("changed", "new_readings"), [(False, 1), (True, 4)])
def test_an_interrupted_run_goes_on_unless_the_channel_has_changed(changed, new_readings):
    made = bench(SYSTEM)
    channel, calls = true_channel(made, compiled().image), []

    def stop(user, reading):
        if reading == 4:
            raise KeyboardInterrupt
        return 1

    with pytest.raises(risctl.Interrupted):
        measured(made, reader=readers(channel, 60, factor=stop))
    channel = channel * [1, 1j if changed else 1]
    result = measured(made, reader=readers(channel, 60, factor=lambda *call: calls.append(call) or 1))
    assert len(calls) == 8 * new_readings
    assert values(result.user_rates) == pytest.approx(true_rates(channel, compiled().image.precoder), abs=0.1)


def test_a_late_receiver_does_not_hand_one_chains_reading_to_the_next():
    tables = document(SYSTEM, user=SYSTEM["user"][:1], instrument=[{"user": USERS[0]}], virtual={"snr": "70 dB"})
    with risctl.MockLab(bench(tables)) as mocks:
        image, room = risctl.compile_image(mocks.bench).image, VirtualBench(mocks.bench, lambda: mocks.registers)
        buffer = [np.zeros(4, complex)]

        def late(frequencies_hz, chain):
            room.chain = chain
            buffer.append(room.trace(frequencies_hz))
            return buffer.pop(0)

        channel = risctl.measure_rates(mocks.bench, image, reader=late).channel
    assert channel == pytest.approx(true_channel(mocks.bench, image), abs=0.01 * abs(channel).max())


def test_a_program_serves_every_user_and_chain():
    tables = document(SYSTEM, user=SYSTEM["user"][:2], instrument=[{"user": USERS[0]}])
    made = bench(tables)
    (image := risctl.compile_image(made).image).save("image.json")
    channel = true_channel(made, image)
    for user, chain in np.ndindex(2, 2):
        Path(f"{USERS[user]}{chain}").write_text(" ".join(map(str, channel[:, user, chain])))
    Path("read.py").write_text("import os, sys; print(open(sys.argv[1] + os.environ['RISCTL_CHAIN']).read())")
    options = ("--reader", f'"{sys.executable}" -S read.py {{user}}', "--repeat", 2, "--no-lag-check")
    said = run_json("measure", "bench.toml", "--rates", "image.json", *options)
    assert values(said["user_rates"]) == pytest.approx(true_rates(channel, image.precoder))


def exported(name):
    if name.endswith(".csv"):
        precoder, frequencies_hz = np.zeros((4, 2, 4), complex), np.zeros(4)
        for row in csv.DictReader(Path(name).read_text(encoding="utf-8-sig").splitlines()):
            at = int(row["subcarrier"]), int(row["chain"]), USERS.index(row["user"])
            precoder[at] = complex(float(row["real_sqrt_w"]), float(row["imag_sqrt_w"]))
            frequencies_hz[at[0]] = float(row["frequency_hz"])
        return precoder, frequencies_hz
    arrays = loadmat(name, squeeze_me=True) if name.endswith(".mat") else dict(np.load(name))
    assert list(arrays["users"]) == USERS and "no conjugate" in str(arrays["convention"])
    return arrays["precoder"], arrays["frequencies_hz"]


def test_qam_through_the_exported_precoder_has_the_evm_of_the_sinr_that_served_mocks_showed():
    made = risctl.load_bench(write_bench(base=SYSTEM, virtual={"snr": "65 dB"}))
    compiled().image.save("image.json")
    with risctl.MockLab(made, "socket") as mocks:
        mocks.save("served.toml")
        said = run_json("measure", "served.toml", "--rates", "image.json", "--adapt")
    assert Path("image-adapted.png").exists()
    assert said["image"]["precoder"] == json.loads(Path("image-adapted.json").read_text())["precoder"]
    for name in ("p.npz", "p.mat", "p.csv"):
        run("export", "bench.toml", "image-adapted.json", "-o", name, *["--precoder"] * (name == "p.csv"))
    precoder, frequencies_hz = exported("p.csv")
    for name in ("p.npz", "p.mat"):
        assert exported(name)[0] == pytest.approx(precoder) and exported(name)[1] == pytest.approx(frequencies_hz)

    rng, count = np.random.default_rng(0), 4000
    symbols = rng.choice([-3.0, -1, 1, 3], (4, 4, count, 2)).view(complex)[..., 0] / 10**0.5
    heard = true_channel(made, compiled().image) @ (precoder @ symbols)
    heard += rng.normal(0, (NOISE_W / 2) ** 0.5, (*heard.shape, 2)).view(complex)[..., 0]
    wanted = symbols * ((heard * symbols.conj()).mean(2) / (abs(symbols) ** 2).mean(2))[..., None]
    evm_db = 10 * np.log10((abs(heard - wanted) ** 2).mean(2) / (abs(wanted) ** 2).mean(2))
    sinr_db = np.transpose([said["subcarrier_sinr_db"][user]["measured"] for user in USERS])
    assert (used := sinr_db > 10).sum() >= 8 and -evm_db[used] == pytest.approx(sinr_db[used], abs=0.3)
    assert frequencies_hz == pytest.approx(said["frequencies_hz"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("measure bench.toml --adapt", "add --rates"),
        ("measure bench.toml --rates image.json --points 9", "leave out"),
        ("measure bench.toml --rates image.json --repeat 1", "cannot give an uncertainty"),
        ("measure bench.toml --rates image.json --adapt -o image.json", "is an input too"),
        ("measure bench.toml --rates image.json --adapt -o rates.csv", "end the name in .json"),
        ("export bench.toml bare.json -o p.npz", "has no precoder"),
        ("export bench.toml image.json --precoder -o p.hex", "wrong ending"),
    ],
)
def test_a_wrong_request_is_refused_before_any_run(arguments, words):
    made = bench(SYSTEM)
    compiled().image.save("image.json")
    replace(compiled().image, precoder=None).save("bare.json")
    assert words in run(*arguments.split(), status=2).stderr and not risctl.runs(made)
