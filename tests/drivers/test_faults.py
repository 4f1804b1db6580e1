"""What a push promises when boards and ports fail, through real pyserial and real PyVISA."""

import errno
import logging
import os
import re
import shlex
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import serial

import risctl
from drivers import locks
from drivers.errors import PortForbidden
from drivers.framing.frames import frame
from drivers.links.address import canonical
from drivers.links.serial_port import open_failure
from risctl import Faults
from tests.support import (
    LINKS,
    OPEN_SOURCE_RIS,
    OPENRIS,
    QUICK,
    RISCTL,
    TWO_BOARDS,
    at_address,
    bench,
    document,
    posix_only,
    random_image,
    run,
)


@pytest.fixture
def primed(mock_lab):
    """A lab that holds one image, and another image to push."""

    def start(via, changes=TWO_BOARDS):
        lab = mock_lab(bench(**changes), via, Faults(unplug_at=10**9))
        old = random_image(lab.bench, 1)
        risctl.push(lab.bench, old)
        return lab, old, random_image(lab.bench, 2)

    return start


@LINKS
@pytest.mark.parametrize(
    "faults",
    [
        Faults(boot_text=True),
        *(Faults(seed, **{kind: 0.2}) for seed, kind in enumerate(("corrupt", "lose", "double"))),
        Faults(1, late=0.3, late_s=0.15),
        *(Faults(reset_at=step) for step in range(1, 6)),
        *(Faults(step, unplug_at=step, unplug_s=0.05) for step in range(1, 6)),
    ],
    ids=str,
)
def test_passing_faults_are_ridden_out(primed, via, faults):
    lab, _, new = primed(via)
    lab.inject("ris", faults)
    assert {outcome.state for outcome in risctl.push(lab.bench, new).values()} == {"verified"}
    assert lab.registers == new.registers


@LINKS
def test_a_board_that_boots_when_opened_is_waited_for(primed, via):
    lab, _, new = primed(via, document(document(**OPEN_SOURCE_RIS), surface={"port": QUICK | {"connect_timeout": 3}}))
    lab.inject("ris", Faults(reset_at=1))
    risctl.push(lab.bench, new)
    assert lab.registers == new.registers


@LINKS
@pytest.mark.parametrize("step", range(1, 6))
def test_an_unplugged_board_changes_no_other_and_the_hint_repairs_it(primed, via, step):
    lab, old, new = primed(via)
    lab.save("live.toml")
    new.save("new image.json")
    lab.inject("ris", Faults(step, unplug_at=step))
    error = run("push", "live.toml", "new image.json", status=3).stderr
    assert lab.registers["bs"] == old.registers["bs"] and re.search("bs: (unchanged|restored)", error)
    if step == 1 or (step < 5 and "ris: untouched" in error):  # it left before it had been read
        assert "ris: untouched" in error and lab.registers == old.registers
        return
    assert "ris: unknown" in error
    lab.inject("ris", Faults())
    run(*shlex.split(error.partition("repair with: risctl")[2]))
    assert lab.registers == new.registers


@LINKS
def test_a_stuck_bit_is_named_and_everything_is_put_back(primed, via):
    lab, _, new = primed(via)
    lab.inject("ris", Faults(stuck_bit=2, stuck_level=1 - (new.registers["ris"][0] >> 2 & 1)))
    before = lab.registers
    for record in Path(os.environ["RISCTL_STATE_DIR"]).glob("*.json"):
        record.unlink()  # a host that has never seen these boards
    with pytest.raises(risctl.PushFailed, match=r"reflect_phase1\[0, 1\]") as failure:
        risctl.push(lab.bench, new)
    assert lab.registers == before and {o.state for o in failure.value.outcomes.values()} == {"restored"}
    assert not all(check.passed for check in risctl.selftest(lab.bench, "ris")["ris"]) and lab.registers == before


@LINKS
def test_a_wrong_board_stops_the_push_before_any_write(primed, via, caplog):
    lab, old, new = primed(via)
    lab.inject("ris", Faults(wrong_board=True))
    with (
        caplog.at_level(logging.DEBUG, "risctl.wire"),
        pytest.raises(risctl.PushFailed, match="firmware is for map another"),
    ):
        risctl.push(lab.bench, new)
    assert lab.registers == old.registers and "MEM:WRIT" not in caplog.text and "MEM:COPY" not in caplog.text


def test_the_serial_number_tells_twins_apart(mock_lab):
    lab = mock_lab(bench(document(**TWO_BOARDS), surface={"serial": "A1"}), "visa")
    other = at_address(bench(document(**TWO_BOARDS), surface={"serial": "B2"}), "ris", lab.bench.mounts["ris"].address)
    with pytest.raises(risctl.DriverError, match="'A1', not 'B2'"):
        risctl.read(other)


@contextmanager
def on_wire(pattern, action):
    """Run an action when a line that matches first goes by."""

    class Hook(logging.Handler):
        def emit(self, record):
            if re.search(pattern, record.getMessage()):
                wire.removeHandler(self)
                action()

    wire, hook = logging.getLogger("risctl.wire"), Hook()
    wire.setLevel(logging.DEBUG)
    wire.addHandler(hook)
    try:
        yield
    finally:
        wire.removeHandler(hook)
        wire.setLevel(logging.NOTSET)


@LINKS
def test_a_board_that_comes_back_as_another_is_not_written(primed, via):
    lab, _, new = primed(via)
    swap = Faults(wrong_board=True, unplug_at=1, unplug_s=0.05)
    with (
        on_wire("ris > .*MEM:WRIT", lambda: lab.inject("ris", swap)),
        pytest.raises(risctl.PushFailed, match="another-board"),
    ):
        risctl.push(lab.bench, new)
    assert not any(lab._wires["ris"].device.active)


@LINKS
@pytest.mark.parametrize(
    ("number", "moment"), [(signal.SIGINT, "MEM:WRIT"), (signal.SIGINT, "MEM:COMM"), (signal.SIGTERM, "MEM:COMM")]
)
def test_an_interruption_puts_the_boards_back(primed, via, number, moment):
    lab, old, new = primed(via)
    with on_wire(moment, lambda: signal.raise_signal(number)), pytest.raises(risctl.Interrupted) as stop:
        risctl.push(lab.bench, new)
    assert lab.registers == old.registers
    assert stop.value.outcomes["ris"].state == ("restored" if moment == "MEM:COMM" else "unchanged")


def test_a_board_that_is_reset_while_it_waits_for_another_fails_the_push(primed):
    lab, old, new = primed("mock", document(**OPEN_SOURCE_RIS, bs=TWO_BOARDS["bs"]))
    with (
        on_wire("ris > b'!0x", lab._wires["bs"].device.reset),
        pytest.raises(risctl.PushFailed, match="bs: it has lost"),
    ):
        risctl.push(lab.bench, new)
    assert lab.registers == old.registers


def test_a_failed_push_tells_of_a_board_that_had_been_reset(primed):
    lab, _, new = primed("mock")
    lab.inject("bs", Faults(reset_at=1))
    lab.inject("ris", Faults(wrong_board=True))
    with pytest.raises(risctl.PushFailed) as failure:
        risctl.push(lab.bench, new)
    assert failure.value.outcomes["bs"].state == "altered" and "risctl push" in failure.value.hint


@pytest.mark.parametrize(
    "changes", [OPEN_SOURCE_RIS, {"bs": {"delays_per_chain": 1, "board": "colby-pdl100a", "port": QUICK}}]
)
def test_a_late_reply_does_not_hide_a_reset_at_the_retry(mock_lab, changes):
    lab = mock_lab(bench(**changes))
    (wire,) = lab._wires.values()
    image, receive, hidden = random_image(lab.bench, 3), wire.receive, []
    wire.device.boot_s = 0

    def late_then_reset(data):
        """The last read-back of the new image is answered only once the retry has met a reset."""
        reading = data in (b"?Pattern\n", b"DEL?\r\n") and lab.registers == image.registers
        if reading and len(hidden) < 2:
            hidden.append(wire.device.feed(data))
            if len(hidden) == 1:
                return
            wire._replies.append((0, hidden[-1]))
            if len(hidden) == 2:
                wire.device.reset()
        else:
            receive(data)

    wire.receive = late_then_reset
    risctl.push(lab.bench, image)
    assert len(hidden) >= 2 and lab.registers == image.registers


def test_another_board_on_a_known_port_is_refused_until_the_bench_names_it(primed):
    lab, old, new = primed("mock")
    lab._wires["ris"].device.serial = "twin"
    for _ in range(2):
        with pytest.raises(risctl.PushFailed, match=r"'twin', but the board last seen .* had 'mock-ris'") as failure:
            risctl.push(lab.bench, new)
    assert 'serial = "twin"' in failure.value.hint and lab.registers == old.registers
    named = replace(lab.bench, mounts=lab.bench.mounts | {"ris": replace(lab.bench.mounts["ris"], serial="twin")})
    risctl.push(named, new)
    assert risctl.verify(lab.bench, new).ok


def test_a_blind_board_is_restored_only_if_its_last_image_is_known(mock_lab):
    lab = mock_lab(bench(**OPENRIS))
    first, second = random_image(lab.bench, 1), random_image(lab.bench, 2)

    def interrupted(image):
        with on_wire("ris > ", lambda: signal.raise_signal(signal.SIGINT)), pytest.raises(risctl.Interrupted) as stop:
            risctl.push(lab.bench, image)
        return stop.value

    stop = interrupted(first)
    assert stop.outcomes["ris"].state == "unknown" and "risctl push" in stop.hint
    risctl.push(lab.bench, first)
    assert interrupted(second).outcomes["ris"].state == "restored" and lab.registers == first.registers


@posix_only
@LINKS
def test_the_run_after_a_killed_one_recovers(primed, via):
    lab, _, new = primed(via)
    lab.save("live.toml")
    new.save("new.json")
    lab.inject("ris", Faults(baud=6000))
    Path("live.toml").write_text(Path("live.toml").read_text().replace(QUICK["timeout"], "2 s"))
    with subprocess.Popen(
        [*RISCTL, "push", "live.toml", "new.json", "--trace"], stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stderr if re.search("ris > .*MEM:COMM", line))
        process.kill()
    assert "did not finish" in run("push", "live.toml", "new.json").stderr
    assert lab.registers == new.registers and not run("verify", "live.toml", "new.json").stderr


@LINKS
def test_two_processes_never_interleave(primed, via):
    lab, *images = primed(via)
    lab.save("live.toml")
    Path("live.toml").write_text(Path("live.toml").read_text().replace(QUICK["timeout"], "2 s"))
    for number, image in enumerate(images):
        image.save(f"{number}.json")
    seen = []
    for name, wire in lab._wires.items():
        lab.inject(name, Faults(baud=9600))
        answer = wire.device.answer
        wire.device.answer = lambda line, answer=answer: seen.append(line[6:14]) or answer(line)
    with ThreadPoolExecutor() as pool:
        results = list(
            pool.map(lambda n: subprocess.run([*RISCTL, "push", "live.toml", f"{n}.json"], capture_output=True), (0, 1))
        )
    assert [r.returncode for r in results] == [0, 0] and lab.registers in [image.registers for image in images]
    assert [step for step in seen if step in (b"SYST:INF", b"MEM:COMM")] == ([b"SYST:INF"] * 2 + [b"MEM:COMM"] * 2) * 2


def test_a_held_lock_is_reported(primed, monkeypatch):
    lab, _, new = primed("visa")
    monkeypatch.setattr(locks, "LOCK_WAIT_S", 0.05)
    port = lab.bench.mounts["ris"].address.split("::")[2]
    with (
        locks.locked([canonical(f"socket://localhost:{port}")]),
        pytest.raises(risctl.DriverError, match="another risctl"),
        ThreadPoolExecutor() as other,
    ):
        other.submit(risctl.push, lab.bench, new).result()


@posix_only
def test_missing_busy_and_forbidden_ports_read_differently(primed, tmp_path):
    lab, _, new = primed("serial")
    with (
        serial.Serial(lab.bench.mounts["ris"].address, exclusive=True),
        pytest.raises(risctl.PushFailed, match="is in use"),
    ):
        risctl.push(lab.bench, new)
    assert risctl.push(lab.bench, new)  # so no port was left open
    for address in (str(tmp_path / "gone"), f"ASRL{tmp_path}/gone::INSTR"):
        with pytest.raises(risctl.PushFailed, match="does not exist") as failure:
            risctl.push(at_address(lab.bench, "ris", address), new)
        assert "risctl ports" in failure.value.hint
    forbidden = open_failure("/dev/ttyUSB0", serial.SerialException(errno.EACCES, "could not open port"))
    assert isinstance(forbidden, PortForbidden) and "dialout" in forbidden.hint


@posix_only
@pytest.mark.skipif(hasattr(os, "geteuid") and os.geteuid() == 0, reason="root may open anything")
def test_a_forbidden_port_through_pyserial(primed):
    lab, _, new = primed("serial")
    Path(lab.bench.mounts["ris"].address).chmod(0)
    with pytest.raises(risctl.PushFailed, match="no permission"):
        risctl.push(lab.bench, new)


def test_late_replies_from_an_earlier_run_answer_nothing(primed):
    lab, old, new = primed("mock")
    lab._wires["ris"].receive(frame(1, "MEM:CRC? ACT") + frame(2, "SYST:INFO?") + b"@0003 MEM:WRIT 0,")
    assert risctl.verify(lab.bench, old).ok and risctl.push(lab.bench, new) and lab.registers == new.registers


def test_a_stale_record_of_the_board_is_not_trusted(primed):
    lab, old, _ = primed("mock")
    lab._wires["ris"].device.latch(random_image(lab.bench, 3).registers["ris"])
    risctl.push(lab.bench, old)
    assert lab.registers == old.registers
