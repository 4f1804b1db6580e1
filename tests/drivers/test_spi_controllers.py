"""Outputs that are off although the registers match, and what differs between kernels, bridges and packages."""

import sys

import pytest

import risctl
from tests.drivers.fake_spi import Dac80508, Ft232h, Ft4232h, Hc595Chain, Kernel, Wires
from tests.drivers.test_spi import HURRIED, chain_bench, dac_bench, diodes
from tests.support import bench, random_image, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="spidev is Linux's")


def test_a_dac_whose_reference_alarm_holds_its_outputs_at_zero_is_never_verified(monkeypatch):
    dacs = [Dac80508("cs0"), Dac80508("cs1", supply_v=3.3)]
    Kernel(Wires(*dacs), monkeypatch)
    dac_bench("spi://0.0")
    failure = run("apply", "bench.toml", "-o", "image.json", status=3).output
    assert "on select 1, the reference alarm" in failure and "5 V" in failure and not any(dacs[1].volts)
    shown = run("verify", "bench.toml", "image.json", status=1).stdout
    assert "OFF" in shown and "match" not in shown
    dacs[1].supply_v = 5
    run("push", "bench.toml", "image.json")
    dacs[0].registers[3] = 0x10
    assert "powered down" in run("verify", "bench.toml", "image.json", status=1).stdout


def test_a_dac_without_sdo_is_named_and_can_be_driven_blind(monkeypatch):
    Kernel(Wires(dac := Dac80508("cs0", has_sdo=False)), monkeypatch)
    made = dac_bench("spi://0.0", (2, 4))
    with pytest.raises(risctl.PushFailed) as failure:
        risctl.push(made, image := random_image(made))
    assert "DAC80508ZC" in failure.value.hint and "port.spi.miso = false" in failure.value.hint and not dac.ever
    assert risctl.push(dac_bench("spi://0.0", (2, 4), miso=False), image)["ris"].state == "unverified"
    assert b"".join(code.to_bytes(2) for code in dac.active) == image.registers["ris"] and min(dac.volts) > 0.24


def test_an_enable_line_that_a_mainline_kernel_lets_go_of_fails_the_push_and_the_check(monkeypatch):
    Kernel(Wires(chain := Hc595Chain(3, oe=13)), monkeypatch, mainline=True)
    made = chain_bench("spi://0.0", enable=13)
    with pytest.raises(risctl.PushFailed, match="enable pin 13 rests high") as failure:
        risctl.push(made, image := random_image(made))
    assert "persist_gpio_outputs" in failure.value.hint
    with risctl.connect(made) as held:
        assert held.push(image)["ris"].state == "verified"
        assert held.verify(image).ok and chain.driven[-1] == diodes(made, image)
    result = risctl.verify(made, image)
    assert chain.driven[-1] is None and not result.ok and "enable pin 13" in result.outputs_off["ris"]


def test_a_reset_line_that_falls_once_it_is_let_go_fails_the_push(monkeypatch):
    Kernel(Wires(Hc595Chain(3, srclr=14)), monkeypatch, mainline=True)
    made = chain_bench("spi://0.0", reset=14)
    with pytest.raises(risctl.PushFailed, match="reset pin 14 rests low"):
        risctl.push(made, random_image(made))


def test_looking_at_the_enable_line_does_not_disturb_it(monkeypatch):
    Kernel(Wires(chain := Hc595Chain(3, oe=13)), monkeypatch)
    made = chain_bench("spi://0.0", enable=13)
    risctl.push(made, image := random_image(made))
    assert risctl.verify(made, image).ok and chain.driven == [None, diodes(made, image)]


def test_the_header_of_a_raspberry_pi_5_is_found_on_any_chip(monkeypatch):
    Kernel(wires := Wires(chain := Hc595Chain(3)), monkeypatch, header=4)
    made = chain_bench("spi://0.0")
    risctl.push(made, image := random_image(made))
    assert chain.driven[-1] == diodes(made, image) and not any(isinstance(line, tuple) for line in wires.level)


@pytest.mark.parametrize("pins", [{}, {"latch": 7, "enable": 8}])
def test_an_ft4232h_has_eight_pins(monkeypatch, pins):
    Ft4232h(Wires(chain := Hc595Chain(3, rclk=7), pulled_down=("sck", "mosi", 7)), monkeypatch)
    made = chain_bench("ftdi://ftdi:4232h/1", **pins)
    with pytest.raises(risctl.PushFailed, match="has 8 pins") as failure:
        risctl.push(made, image := random_image(made))
    assert "plug" not in failure.value.hint and len(chain.driven) == 1
    with pytest.raises(risctl.PushFailed) as failure:
        risctl.push(chain_bench("ftdi://ftdi:4232h/3", latch=7), image)
    assert "interface 1 or 2" in failure.value.hint
    risctl.push(chain_bench("ftdi://ftdi:4232h/1", latch=7), image)
    assert chain.driven[-1] == diodes(made, image)


def test_a_transfer_longer_than_a_bridges_fifos_goes_through_under_one_chip_select(monkeypatch):
    class Recorder(Wires):
        def set(self, changes):
            if changes.get("cs0") == 0 and self.level["cs0"]:
                frames.append(b"")
            super().set(changes)

        def clock(self, data, **_):
            frames[-1] += data
            return data

    frames = []
    Ft232h(Recorder(), monkeypatch)
    keys = {"board": "hc595-pin", "address": "ftdi://ftdi:232h/1", "port": HURRIED, "options": {"loopback": False}}
    made = bench(surface=keys | {"elements": [128, 160]})
    risctl.push(made, image := random_image(made))
    assert frames == [image.registers["ris"]] and len(frames[0]) == 2560
