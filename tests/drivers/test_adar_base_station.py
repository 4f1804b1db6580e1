"""A base station of ADAR1000s behind ADAR4000s, on fakes that are as strict as the chips."""

import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomlkit

import risctl
from tests.drivers.fake_adar import Adar1000, Adar4000, AdiWires
from tests.drivers.fake_spi import Ft232h, Kernel
from tests.support import DATA, ROOT, at_address, bench, random_image, run, write_map

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="spidev is Linux's")
MAP = ROOT / "firmware_maps" / "bs-adar-spi.toml"


def station(address="spi://0.0", antennas=16, delays=4, board="bs-adar-spi", surface=None, **spi):
    port = {"timeout": "50 ms", "connect_timeout": 0} | ({"spi": spi} if spi else {})
    keys = {"antennas": antennas, "delays_per_chain": delays, "board": board, "address": address, "port": port}
    return bench(band={"center": "12 GHz", "bandwidth": "4 GHz"}, bs=keys, surface=surface or {})


@pytest.fixture
def chips(monkeypatch):
    shifters, lines = [Adar1000("cs0", n) for n in range(4)], [Adar4000("cs1")]
    Kernel(AdiWires(*shifters, *lines), monkeypatch)
    return shifters, lines


def assert_outputs_are(made, image, shifters, lines):
    codes = {name: part.ravel() for name, part in image.codes(made)["bs"].items()}
    outputs = np.concatenate([chip.outputs for chip in shifters])
    assert abs(outputs).min() > 28
    assert (
        abs(np.angle(outputs * np.exp(-2j * np.pi * codes["phase"] / 128), deg=True)).max() < 4
    )  # the maker's table is no exact circle
    due_ps = np.where(codes["delay"] < 128, 4, 2) * (codes["delay"] % 128)
    assert [ps for chip in lines for ps in chip.delays_ps] == due_ps.tolist()
    assert [db for chip in lines for db in chip.attenuations_db] == (codes["attenuation"] / 2).tolist()


def test_apply_and_verify_from_power_on(chips):
    made = station()
    risctl.push(made, random_image(made), dry_run=True)
    assert all(chip.written <= {0x00, 0x08, 0x0A} for kind in chips for chip in kind)
    run("apply", "bench.toml", "-o", "image.json")
    assert_outputs_are(made, risctl.load_image("image.json"), *chips)
    assert "match" in run("verify", "bench.toml", "image.json").stdout
    chips[0][2].power_on()
    assert "(ADAR1000 chip 2), it is not switched to" in run("verify", "bench.toml", "image.json", status=1).stdout


def test_whatever_another_program_left_in_the_chips_is_set_right(chips):
    for chip in chips[0]:
        chip.registers.update({0x00: 0x3C, 0x38: 0x0C, 0x31: 0x24})
    chips[1][0].registers.update({0x08: 1, 0x11: 1, 0x41: 2, 0x42: 1})
    made = station()
    image = random_image(made)
    assert risctl.push(made, image)["bs"].state == "verified"
    assert_outputs_are(made, image, *chips)


@pytest.mark.parametrize(
    ("kind", "register", "value", "words"),
    [(0, 0x38, 0, "beam RAM"), (0, 0x2F, 0x5F, "switched off"), (1, 0x41, 2, "muted"), (1, 0x11, 2, "FIFO")],
)
def test_registers_that_match_are_not_verified_while_a_chip_says_it_is_off(chips, kind, register, value, words):
    made = station()
    risctl.push(made, image := random_image(made))
    chips[kind][-1].registers[register] = value
    result = risctl.verify(made, image)
    assert not result.ok and not result.differences["bs"] and words in result.outputs_off["bs"]


def test_a_larger_station_on_select_pins_of_a_bridge(monkeypatch):
    shifters = [Adar1000(pin, n) for pin in (6, 7) for n in range(4)]
    lines = [Adar4000(8, n) for n in range(2)]
    Ft232h(AdiWires(*shifters, *lines), monkeypatch)
    made = station("ftdi://ftdi:232h/1", 32, 8, select_pins=[6, 7, 8])
    image = random_image(made)
    assert risctl.push(made, image)["bs"].state == "verified"
    assert_outputs_are(made, image, shifters, lines)
    with pytest.raises(risctl.InputError, match="the board has 3") as refusal:
        station("ftdi://ftdi:232h/1", 32, 8, select_pins=[6, 7])
    assert "ADAR1000, ADAR1000, ADAR4000" in refusal.value.hint


@pytest.mark.parametrize("fault", ["missing", "swapped"])
def test_a_missing_chip_or_swapped_selects_are_found_before_any_output_changes(monkeypatch, fault):
    selects = ("cs1", "cs0") if fault == "swapped" else ("cs0", "cs1")
    found = [*(Adar1000(selects[0], n) for n in (0, 1, 3)), Adar4000(selects[1])]
    Kernel(AdiWires(*found), monkeypatch)
    made = station()
    with pytest.raises(risctl.PushFailed, match=rf"on select 0 \(ADAR1000 chip {2 if fault == 'missing' else '[01]'}"):
        risctl.push(made, random_image(made))
    assert all(chip.written <= {0x00, 0x08, 0x0A} for chip in found)


def test_a_chip_that_loses_power_during_a_run_stops_it(chips):
    made, readings = station(surface={"board": "star-1bit", "address": "mock"}), []

    def reader():
        readings.append(1)
        if len(readings) == 3:
            chips[0][1].power_on()
        return 1e-9 * (1 + len(readings) % 5)

    risctl.apply(made)
    with pytest.raises(risctl.PushFailed, match="lost its registers"):
        risctl.tune(made, "bs", reader=reader, power_only=True, check_lag=False)
    assert len(readings) == 3


def test_the_mock_takes_the_same_map(mock_lab):
    made = station("mock")
    assert risctl.verify(made, risctl.apply(made).image).ok
    shown = run("maps", "show", "bs", "--bench", "bench.toml", "--all").stdout
    assert "ADAR1000 select 0: 60 28 02" in shown and "ADAR4000 select 1: 00 42 01" in shown
    run("maps", "export", "bs", "--bench", "bench.toml", "-o", "map.md")
    assert "| 0 | 13 | select 0, chip 3, channel 1 |" in Path("map.md").read_text(encoding="utf-8")


def test_the_bursts_of_bs_adar_bursts_work_after_the_set_up_that_it_names():
    text = (ROOT / "firmware_maps" / "bs-adar-bursts.toml").read_text(encoding="utf-8")
    made = station("mock", 4, 4, "bs-adar-bursts")
    image, shifter, line = random_image(made), Adar1000("cs0"), Adar4000("cs1")
    shifter.registers.update({0x31: 0x42, 0x2F: 0x7F, 0x36: 0x2D, 0x37: 6, 0x400: 0x55})
    shifter.registers.update(dict.fromkeys(range(0x1C, 0x20), 0xFF))
    for chip, bursts in ((shifter, image.registers["bs"][:12]), (line, image.registers["bs"][12:31])):
        named = re.search(rf"to each {type(chip).__name__.upper()}:(.*)", text)[1]
        for register, value in re.findall(r"\b([0-9A-F]{3}) ([0-9A-F]{2})\b", named):
            chip.transfer(bytes.fromhex(f"0{register}{value}"))
        rest = bursts
        while rest:
            chip.transfer(rest[:2] + rest[3 : 3 + rest[2]])
            rest = rest[3 + rest[2] :]
    assert_outputs_are(made, image, [shifter], [line])


def changed_map(change):
    document = tomllib.loads(MAP.read_text(encoding="utf-8"))
    change(document["protocol"])
    Path("map.toml").write_text(tomlkit.dumps(document), encoding="utf-8")
    return "map.toml"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: p["part"][1].update(fields=["delay"]), r"command\[3\] belongs to no part"),
        (lambda p: p["part"][1].update(fields=["delay", "attenuation", "phase"]), r"part\[2\].fields"),
        (lambda p: p.update(latch="00 28 02"), "latch belongs to no part"),
        (lambda p: p["part"][0].update(per_select=0), "per_select is 0"),
        (lambda p: p["part"][0].update(per_select=16), "does not fit"),
        (lambda p: p["part"][0].update(select=1), "unknown key"),
        (lambda p: p["part"][0].pop("wake"), "never be undone"),
        (lambda p: p["part"][0]["status"][0].update(good=0x81), "does not say what"),
        (lambda p: p["command"][0].update(write="00 {channel*2+0x21} {code:u16be}"), "same command for several"),
        (lambda p: p.update(part=[3]), "unknown key"),
    ],
)
def test_parts_that_cannot_work_are_refused(change, words):
    with pytest.raises(risctl.InputError, match=words):
        station("mock", 64, 4, changed_map(change))


def test_two_kinds_of_chip_without_parts_are_refused_rather_than_sent_to_one_select():
    fields = [{"name": "p", "controls": "phase"}, {"name": "d", "controls": "delay", "step": 4}]
    commands = [{"field": name, "write": f"0{n} {{channel}} {{code}}"} for n, name in enumerate("pd")]
    fields = [field | {"bits": 8, "chip_size": 4, "chip_stride": 4} for field in fields]
    board = write_map(*fields, kind="bs", protocol={"name": "binary", "command": commands})
    with pytest.raises(risctl.InputError, match="different numbers of chips"):
        station(antennas=8, board=board)


def test_a_factor_may_be_hexadecimal():
    text = (DATA / "field" / "addressed-chips-map.toml").read_text(encoding="utf-8")
    pushes = []
    for spelling in (text, text.replace("chip*0x20", "chip*32")):
        Path("map.toml").write_text(spelling, encoding="utf-8")
        pushes.append(risctl.preview_push(risctl.check_map("map.toml", (2, 4)))["adar-spi"])
    assert pushes[0] == pushes[1] and pushes[0][-2].hex(" ") == "20 26 3f 20"


def test_stored_images_keep_their_meaning():
    layout = risctl.check_map("bs-adar-spi", (1, 16), (1, 4)).layout
    assert (layout.map_id, layout.digest) == ("bs-adar-spi-a722432f", "a626a6a8544c6e4f")


def test_tune_all_learns_from_what_the_chips_really_put_out(chips, mock_lab):
    class Outputs:
        """Shows the virtual room the chips' working registers, in place of a mock's."""

        poll = staticmethod(lambda: None)

        @property
        def active(self):
            shifters, (line,) = chips
            phases = b"".join(bytes(chip.working[4:]) if all(chip.outputs) else b"\x3f\x20" * 4 for chip in shifters)
            return phases + bytes(line.working[::2] + line.working[1::2])

    surface = {"board": "star-coarse", "address": "mock", "elements": [2, 4]}
    tables = station("mock", surface=surface).to_dict() | {"virtual": {"phase_error": "40 deg", "snr": "60 dB"}}
    lab = mock_lab(risctl.make_bench(tables))
    lab._devices["bs"] = Outputs()
    made = at_address(lab.bench, "bs", "spi://0.0")
    risctl.apply(made)
    before_db = 20 * np.log10(abs(risctl.measure(made).values)).mean()
    tuning = risctl.tune_all(made)
    assert tuning.kept
    image = risctl.apply(tuning.bench).image
    assert_outputs_are(tuning.bench, image, *chips)
    assert 20 * np.log10(abs(risctl.measure(tuning.bench).values)).mean() > before_db + 1.5
