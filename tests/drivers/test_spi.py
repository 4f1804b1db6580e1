"""Boards on SPI: the real libraries over fakes of the parts' pins, and then the mocks."""

import csv
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import risctl
from drivers.links.spi import SpiLink
from tests.drivers.fake_spi import Dac80508, Ft232h, Hc595Chain, Kernel, Wires
from tests.support import SMALL, bench, random_image, run, write_map

X_BAND = {"center": "11 GHz", "bandwidth": "0.4 GHz"}
HURRIED = {"timeout": "50 ms", "connect_timeout": 0}
ADDRESSES = {"linux": "spi://0.0", "ftdi": "ftdi://ftdi:232h/1"}


@pytest.fixture(params=ADDRESSES)
def wired(request, monkeypatch):
    """Hangs parts on a controller, and returns its address."""
    if request.param == "linux" and sys.platform != "linux":
        pytest.skip("spidev is Linux's")

    def wire(*parts, selects=1):
        wires = Wires(*parts)
        wire.controller = (
            Kernel(wires, monkeypatch) if request.param == "linux" else Ft232h(wires, monkeypatch, selects)
        )
        return ADDRESSES[request.param]

    return wire


def chain_bench(address, options=None, **spi):
    keys = {"board": "hc595-pin", "address": address, "port": HURRIED | {"spi": spi}, "options": options or {}}
    return bench(surface=keys)


def dac_bench(address, elements=(3, 4), **spi):
    keys = {"board": "dac80508-varactor", "address": address, "elements": list(elements)}
    return bench(band=X_BAND, surface=keys | {"port": HURRIED | {"spi": spi}})


def diodes(made, image):
    return image.codes(made)["ris"]["diode"].ravel().tolist()


def test_a_chain_drives_nothing_but_the_pushed_images_and_is_verified(wired):
    chain = Hc595Chain(3, oe=13, srclr=7)
    made = chain_bench(wired(chain), enable=13, reset=7)
    first, second = random_image(made, 1), random_image(made, 2)
    assert risctl.push(made, first, dry_run=True)["ris"].state == "untouched" and chain.driven == [None]
    for image in (first, second):
        assert risctl.push(made, image)["ris"].state == "verified"
        assert risctl.verify(made, image).ok and chain.driven[-1] == diodes(made, image)
    assert not risctl.verify(made, first).ok and all(check.passed for check in risctl.selftest(made)["ris"])
    assert next(filter(None, chain.driven)) == diodes(made, first)
    assert chain.driven[-1] == diodes(made, second)


@pytest.mark.parametrize("fault", [{"cut_at": 9}, {"drives_miso": False}, {"chips": 2}, {"chips": 4}])
def test_a_broken_chain_or_one_of_another_length_is_never_latched(wired, fault):
    chain = Hc595Chain(**{"chips": 3} | fault)
    made = chain_bench(wired(chain))
    with pytest.raises(risctl.PushFailed, match="came out of a chain of 3 bytes") as failure:
        risctl.push(made, risctl.Image.of(made, {"ris": bytes(3)}))
    assert failure.value.outcomes["ris"].state == "untouched" and len(chain.driven) == 1


def test_a_chain_that_cannot_be_read_as_it_was_latched_counts_as_not_verified(wired):
    for chain, keys in (
        (Hc595Chain(3, drives_miso=False), {"options": {"loopback": False}}),
        (Hc595Chain(3, rclk="cs0"), {"latch": False}),
    ):
        made = chain_bench(wired(chain), **keys)
        image = random_image(made)
        assert risctl.push(made, image)["ris"].state == "unverified" and chain.driven[-1] == diodes(made, image)
        assert risctl.verify(made, image).unverified == ["ris"]


def test_the_low_bit_goes_first_on_controllers_that_cannot_do_that(wired):
    chain = Hc595Chain(3)
    made = chain_bench(wired(chain), bit_order="lsb")
    risctl.push(made, image := random_image(made))
    assert chain.driven[-1] == np.reshape(diodes(made, image), (3, 8))[:, ::-1].ravel().tolist()


@pytest.mark.parametrize(("lines", "keys"), [(("cs0", "cs1"), {}), ((6, 9, 10), {"select_pins": [6, 9, 10]})])
def test_dacs_put_out_the_volts_that_the_export_lists(wired, lines, keys):
    dacs = [Dac80508(line) for line in lines]
    made = dac_bench(wired(*dacs, selects=1 if keys else 2), (len(lines), 8), **keys)
    for seed in (1, 2):
        image = random_image(made, seed)
        assert risctl.push(made, image)["ris"].state == "verified"
        risctl.export_image(made, image, "image.csv")
        listed = [float(row["volts"]) for row in csv.DictReader(Path("image.csv").read_text().splitlines())]
        assert [4 * volts for dac in dacs for volts in dac.volts] == pytest.approx(listed, abs=1e-5)
        dacs[0].power_on()
        assert "is 0 (0.00 V), not" in risctl.verify(made, image).differences["ris"][0]
    assert min(code for dac in dacs for code in dac.ever) > 3276


def test_a_selftest_never_puts_a_dacs_forbidden_power_on_code_back(wired, caplog):
    dac = Dac80508("cs0")
    assert all(check.passed for check in risctl.selftest(dac_bench(wired(dac), (2, 4)))["ris"])
    assert min(dac.ever) > 3276 and "keeps the last pattern" in caplog.text


@pytest.mark.parametrize(("lines", "keys"), [(("cs0", "cs1"), {"mode": 0}), (("cs0",), {})], ids=["mode", "missing"])
def test_a_wrong_mode_or_a_missing_chip_is_found_before_any_write(wired, lines, keys):
    dacs = [Dac80508(line) for line in lines]
    made = dac_bench(wired(*dacs, selects=2), **keys)
    with pytest.raises(risctl.PushFailed, match=f"on select {2 - len(lines)}") as failure:
        risctl.push(made, random_image(made))
    assert "mode" in failure.value.hint and not any(dac.ever for dac in dacs)


def test_a_loose_miso_wire_confirms_nothing(wired):
    command = {"field": "p", "write": "{index+8} {code} 00", "read": ["{index+0x88} 00 00", "00 00 00"]}
    protocol = {"name": "binary", "command": [command | {"reply": "{code} 00"}]}
    board = write_map({"name": "p", "controls": "phase", "bits": 8}, protocol=protocol)
    made = bench(surface={"board": board, "elements": [1, 4], "address": wired(), "port": HURRIED})
    zeros = risctl.Image.of(made, {"ris": bytes(4)})
    assert risctl.push(made, zeros)["ris"].state == "unverified" and risctl.verify(made, zeros).unverified == ["ris"]
    with pytest.raises(risctl.PushFailed) as failure:
        risctl.push(made, random_image(made))
    assert failure.value.outcomes["ris"].state == "unknown"


def test_tiles_share_a_bus_and_a_failure_puts_all_of_them_back(wired):
    dacs = [Dac80508("cs0"), Dac80508("cs1")]
    address = wired(*dacs, selects=2)
    second = {"address": "spi://0.1"} if "spi" in address else {"address": address, "port": {"spi": {"chip_select": 1}}}
    made = bench(band=X_BAND, surface={"board": "dac80508-varactor", "elements": [2, 8], "tiles": [[address, second]]})
    risctl.push(made, random_image(made, 1))
    before, execute = [dac.volts for dac in dacs], dacs[1].execute
    dacs[1].execute = lambda *word: word[:2] == (0, 9) or execute(*word)  # one channel ignores writes
    with pytest.raises(risctl.PushFailed, match=r"ris\[0,1\].*does not keep") as failure:
        risctl.push(made, random_image(made, 2))
    assert [dac.volts for dac in dacs] == before
    assert [outcome.state for outcome in failure.value.outcomes.values()] == ["restored", "restored"]


def test_a_missing_controller_is_named(wired):
    address = wired()
    wired.controller.plugged = False
    with pytest.raises(risctl.PushFailed, match=r"spidev1.0 does not exist|No USB device"):
        risctl.apply(chain_bench(address.replace("0.0", "1.0")))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: chain_bench("spi://0.0", mode=1), "one place off"),
        (lambda: chain_bench("spi://0.1", chip_select=0), "names chip select 1"),
        (lambda: chain_bench("spi://0"), "no SPI address"),
        (lambda: chain_bench("/dev/ttyUSB0"), "no SPI bus"),
        (lambda: chain_bench("spi://0.0", enable=12), "already used"),
        (lambda: chain_bench("ftdi:///1", latch=25), "has not free"),
        (lambda: dac_bench("ftdi:///1", (8, 8)), "5 chip selects"),
        (lambda: dac_bench("spi://0.0", select_pins=[5]), "the board has 2"),
        (lambda: dac_bench("spi://0.0", select_pins=[5, 5]), "both use"),
        (lambda: bench(surface={"board": "star-1bit", "address": "spi://0.0"}), "cannot go over SPI"),
        (lambda: bench(surface={"board": "hc595-pin", "tiles": [["spi://0.0", "spi://0.1"]]}), "both use latch pin"),
    ],
)
def test_wiring_that_cannot_work_is_refused_on_loading(make, words):
    with pytest.raises(risctl.InputError, match=words):
        make()


def test_the_transfers_are_shown_with_their_chips_and_pins():
    shown = run("maps", "show", "dac80508-varactor", "--elements", "3x4", "--all").stdout
    assert "1.00 to 19.00 V" in " ".join(shown.split()) and "select 1: 0B 0C CD" in shown
    assert "select 0: 04 00 FF\n  select 1: 04 00 FF\n  select 0: 08 0C CD" in shown
    assert "latch pin 12: pulse high" in run("maps", "show", "hc595-pin").stdout


@pytest.mark.parametrize("make", [chain_bench, dac_bench])
def test_mocks_stand_in_for_a_bus_in_this_process_and_in_another(mock_lab, make):
    stored = make("mock")
    assert risctl.verify(stored, risctl.apply(stored).image).ok
    lab = mock_lab(make("spi://0.1"), "serial")
    lab.save("live.toml")
    run("apply", "live.toml", "-o", "image.json")
    assert lab.registers == risctl.load_image("image.json").registers
    for fault in ("wrong_mode", "broken_chain") if make is chain_bench else ("wrong_mode",):
        lab.inject("ris", risctl.Faults(**{fault: True}))
        with pytest.raises(risctl.PushFailed):
            risctl.push(lab.bench, random_image(lab.bench))
        assert lab.registers == risctl.load_image("image.json").registers


@pytest.mark.parametrize("make", [chain_bench, dac_bench])
def test_noise_on_a_bus_never_gives_a_false_success_or_a_false_state(mock_lab, make):
    lab, successes = mock_lab(make("spi://0.0")), 0
    for seed in range(40):
        lab.inject("ris", risctl.Faults())
        risctl.push(lab.bench, old := random_image(lab.bench, 100 + seed))
        lab.inject("ris", risctl.Faults(seed, corrupt=0.03, lose=0.01, double=0.01))
        new, state = random_image(lab.bench, seed), "verified"
        try:
            risctl.push(lab.bench, new)
        except risctl.PushFailed as failure:
            state = failure.outcomes["ris"].state
        due = {"verified": new, "new": new, "untouched": old, "unchanged": old, "restored": old}.get(state)
        assert due is None or lab.registers == due.registers, (seed, state)
        successes += state == "verified"
    assert successes >= 36


def test_chains_that_share_a_bus_are_not_verified_and_are_enabled_only_once_all_have_an_image(wired):
    chains = [Hc595Chain(1, oe=13), Hc595Chain(1, rclk=14, oe=13, drives_miso=False)]
    address = wired(*chains)
    tiles = [[{"address": address, "port": {"spi": {"latch": chain.rclk, "enable": 13}}} for chain in chains]]
    made = bench(surface={"board": "hc595-pin", "elements": [1, 16], "tiles": tiles})
    outcomes = risctl.push(made, image := random_image(made))
    assert [outcome.state for outcome in outcomes.values()] == ["unverified"] * 2
    assert [next(filter(None, chain.driven)) for chain in chains] == np.reshape(diodes(made, image), (2, 8)).tolist()


def test_a_chain_that_was_loaded_but_never_latched_is_not_taken_to_hold_the_image(wired, monkeypatch):
    chain = Hc595Chain(3)
    made = chain_bench(wired(chain))
    first, second = random_image(made, 1), random_image(made, 2)
    risctl.push(made, first)
    with monkeypatch.context() as broken:
        broken.setattr(SpiLink, "drive", Mock(side_effect=risctl.DriverError("the pin is gone")))
        with pytest.raises(risctl.PushFailed) as failure:
            risctl.push(made, second)
    assert failure.value.outcomes["ris"].state == "unknown" and chain.driven[-1] == diodes(made, first)
    with pytest.raises(risctl.DriverError, match="never latched"):
        risctl.verify(made, second)
    risctl.push(made, second)
    assert risctl.verify(made, second).ok


def test_a_chain_may_not_lower_the_chip_select_of_a_dac():
    chain = SMALL["surface"][0] | {"board": "hc595-pin", "address": "spi://0.0"}
    dacs = chain | {"name": "other", "position": [3, 0, 0], "board": "dac80508-varactor", "elements": [2, 4]}
    with pytest.raises(risctl.InputError, match="also falls for the transfers to ris"):
        bench(band=X_BAND, surface=[chain, dacs])
    assert bench(band=X_BAND, surface=[chain, dacs | {"address": "spi://0.1"}]).boards == ["ris", "other"]
