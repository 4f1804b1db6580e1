"""What an instrument's earlier use, its start or its age does to a reading, on fakes that follow their sources."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pyvisa

import risctl
from drivers.errors import DriverError
from drivers.instruments.stream import SampleStream
from drivers.links import visa
from drivers.mock.analyser import AnalyserDevice
from risctl.bench.instruments import shipped_command_sets
from tests.drivers import fakes
from tests.drivers.fake_instruments import Grbl, Hp8720, LibreVna, NrpZ, Prologix, Smbv
from tests.drivers.test_receivers import BOARD, LOW, PORT, angles_read, readings, served
from tests.support import ROOT, bench, posix_only, run, run_json

GRBL = {"kind": "grbl", "port": {"timeout": 0.15}, "poll": 0.01}


def sent_by(generator, setup=()):
    with served(generator) as address:
        keys = {"address": address, "limit": "0 dBm", "port": PORT, "setup": list(setup)}
        risctl.measure(bench(band=LOW, link={"power": "0 dBm"}, surface=BOARD, generator=keys), reader=lambda: 1e-12)
    return generator.sent


@pytest.mark.parametrize(("header", "left", "none"), [("POW:OFFS", -20, 0), ("FREQ:OFFS", 1e8, 0), ("FREQ:MULT", 2, 1)])
def test_a_generator_with_a_leftover_offset_stays_off_until_the_bench_states_it(header, left, none):
    generator = Smbv(**{header: str(left)})
    with pytest.raises(DriverError, match=f"{header} .* left from earlier"):
        sent_by(generator)
    assert not generator.sent
    assert sent_by(generator, [f"{header} {none}"]) == {(0, 2.4e9)}


def test_a_stated_offset_is_used_but_never_takes_the_connector_over_the_limit():
    assert sent_by(Smbv(), ["POW:OFFS 30", "FREQ:MULT 2"]) == {(-30, 1.2e9)}
    with pytest.raises(DriverError, match=r"20 dBm, over generator\.limit"):
        sent_by(generator := Smbv(), ["POW:OFFS -20"])
    assert not generator.sent


@posix_only
def test_grbls_work_offset_is_not_believed_after_a_reset():
    table = Grbl(work_offset=30)
    table.start = table.target = 30  # it stands at the zero that was set
    with fakes.on_pty(table.feed, deaf_s=0.1, on_open=table.reset) as port:
        for _ in range(2):
            with pytest.raises(DriverError, match="work offset of 30"):
                angles_read(port, float, [10], **GRBL)
            assert table.real_deg == 30
        found = angles_read(port, lambda: table.real_deg, [10], **GRBL, setup=["G10 L2 P0 X0"])
    assert found == pytest.approx([40])


@posix_only
def test_grbl_that_starts_in_alarm_is_homed_by_its_setup_and_not_merely_unlocked():
    table = Grbl(work_offset=30, switch_deg=-30)
    with fakes.on_pty(table.feed, deaf_s=0.1, on_open=table.reset) as port:
        for angle in (10, -20):
            assert angles_read(port, lambda: table.real_deg, [angle], **GRBL, setup=["$H"]) == pytest.approx([angle])
        with pytest.raises(DriverError, match="counts from 0"):
            angles_read(port, float, [10], **GRBL, setup=["$X"])
        with pytest.raises(DriverError, match="Alarm"):
            angles_read(port, float, [10], **GRBL | {"port": {"timeout": 0.15, "connect_timeout": 0.3}})


@posix_only
def test_an_ar488_gets_its_settings_once_it_listens_and_never_speaks_to_another_meter():
    adapter = Prologix(AnalyserDevice(shipped_command_sets()["pna"], lambda hz: np.full(len(hz), 1e-5j)))
    with fakes.on_pty(adapter.feed, deaf_s=0.4, on_open=lambda: adapter.settings.update({b"addr": b"1"})) as port:
        made = bench(band=LOW, surface=BOARD, instrument={"address": port, "port": {"gpib_address": 16}})
        with risctl.connect(made) as lab:
            assert lab.measure().values == pytest.approx(1e-5j)
            adapter.settings[b"addr"] = b"1"  # as after a dip in its supply
            assert lab.measure().values == pytest.approx(1e-5j)
    assert not adapter.strays and adapter.settings[b"auto"] == b"0"


@pytest.mark.parametrize("hop", ["incoming", "outgoing", "direct"])
def test_delays_that_a_ray_tracer_has_normalised_are_refused(hop):
    gains, delays_s = np.full((1, 1, 2), 1e-3), np.array([[[8e-9, 11e-9]]])
    paths = dict.fromkeys(["incoming", "outgoing", "direct"], (gains, delays_s)) | {hop: (gains, delays_s - 8e-9)}
    with pytest.raises(risctl.InputError, match=f"{hop}.*normalised"):
        risctl.channel_from_paths(
            [5.5e9], {"ris": paths["incoming"]}, {"ris": paths["outgoing"]}, paths["direct"], carrier_hz=5.5e9
        )


@pytest.mark.parametrize(
    ("true_hz", "tone_hz", "width_hz"),
    [(1e3, 1e3, 0), (1e3, 1e3, 4e3), (-130, -130, 0), (600, 1e3, 2e3), (3e3, 0, 1e4), (100e3, 100e3, 0)],
)
def test_a_weak_tone_is_read_beside_a_zero_if_radios_spike(true_hz, tone_hz, width_hz, monkeypatch):
    def samples(stream):
        return 0.05 + 1e-3 * np.exp(2j * np.pi * true_hz / 1e6 * np.arange(stream.samples) + 1j)

    monkeypatch.setattr(SampleStream, "_fresh_samples", samples)
    power = SampleStream("zmq://127.0.0.1:1", 1e6, 4096, tone_hz, width_hz).read()
    assert 10 * np.log10(power) == pytest.approx(-60, abs=0.15)


@pytest.mark.parametrize("kind", ["power", "nrp"])
def test_an_nrp_z_is_polled_and_gives_the_first_of_its_list_in_watts(kind, monkeypatch, caplog):
    sensor, replies = NrpZ(), []

    def read(*_):
        if not replies:
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_timeout)
        return replies.pop(0).encode(), pyvisa.constants.StatusCode.success

    def write_raw(message):
        replies.extend(filter(None, [sensor.reply(message.decode().removesuffix("\n"))]))

    resource = SimpleNamespace(visalib=SimpleNamespace(read=read), session=1, write_raw=write_raw, close=list)
    resource.ignore_warning = lambda _: pytest.MonkeyPatch.context()
    monkeypatch.setattr(visa, "_manager", lambda _: SimpleNamespace(open_resource=lambda *_: resource))
    keys = {"kind": kind, "address": "RSNRP::0x0003::104502::INSTR"}
    with risctl.connect(bench(band=LOW, surface=BOARD, instrument=keys)) as lab:
        assert [lab.measure().values.item() for _ in range(2)] == pytest.approx([1e-6, 2e-6])
    assert sensor.settings["SENS:FREQ"] == "2400000000" and "unit" not in caplog.text


@pytest.mark.parametrize("via", ["socket", "visa"])
@pytest.mark.parametrize("form", ["FORM3", "FORM4"])
def test_an_hp_8720_is_read_in_text_and_in_blocks(via, form):
    Path("own.toml").write_text((ROOT / "firmware_maps/instruments/hp8720.toml").read_text().replace("FORM3", form))
    found = readings(Hp8720(), via, points=21, kind="analyser" if form == "FORM3" else "own.toml")
    assert found == pytest.approx(([[1], [2]] + 1j * np.arange(21)) / 320)


def test_a_dropped_error_correction_stops_the_run_and_every_run_records_the_state():
    analyser = Hp8720(corrected=True)
    with served(analyser) as address:
        keys = {"address": address, "port": PORT}
        made = bench(band=LOW | {"subcarriers": 11}, surface=BOARD, instrument=keys)
        assert "error correction went off" in run("measure", "bench.toml", "-o", "a.csv", status=3).stderr
        assert not analyser.sweeps and not Path("a.csv").exists()
        assert "raw" in run("measure", "bench.toml").stderr
        analyser.values["CORR"] = 1  # calibrated for the sweep that is now set
        assert "raw" not in run("measure", "bench.toml").stderr
        bench(band=LOW | {"subcarriers": 21}, surface=BOARD, instrument=keys | {"setup": ["CORROFF;"]})
        run("measure", "bench.toml")
    states = [run_json("runs", "bench.toml", one.id)["snapshot"]["instruments"]["front"] for one in risctl.runs(made)]
    assert [state["error_correction"] for state in states] == [False, True, False]
    with pytest.raises(DriverError, match="error correction went off"):
        readings(LibreVna(calibration="SOLT_12"))
