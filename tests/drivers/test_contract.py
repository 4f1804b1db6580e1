"""One suite for the risctl protocol: the Python mock on every link, and the C core behind a pty."""

import base64
import logging
import subprocess
import zlib

import pytest
import pyvisa
import serial
from hypothesis import example, given, settings
from hypothesis import strategies as st

import risctl
from drivers.framing.frames import frame, unframe
from drivers.mock.native import NativeDevice
from drivers.protocols.native import changed_blocks
from tests.drivers.firmware import CORE, ENVIRONMENT, HOST, behind_pty, compile_c, need_gcc
from tests.support import at_address, bench, posix_only, random_image

SURFACE = {"elements": [16, 16], "subsurfaces": [2, 2], "board": "star-fine"}


@pytest.fixture(scope="module")
def info():
    return risctl.check_map("star-fine", (16, 16), (2, 2))


@pytest.fixture(scope="module")
def core(tmp_path_factory, info):
    return compile_c(tmp_path_factory.mktemp("core"), info)


@pytest.fixture(
    params=[
        "mock",
        "serial",
        "socket",
        "visa",
        "udp",
        "http",
        *(pytest.param(p, marks=posix_only) for p in ("visa on a pty", "C core")),
    ]
)
def live(request):
    made = bench(surface=SURFACE)
    if request.param == "C core":
        with behind_pty(request.getfixturevalue("core")) as port:
            yield at_address(made, "ris", port)
        return
    with risctl.MockLab(made, "serial" if request.param == "visa on a pty" else request.param) as lab:
        address = f"ASRL{lab.bench.mounts['ris'].address}::INSTR"
        yield at_address(lab.bench, "ris", address) if request.param == "visa on a pty" else lab.bench


def test_push_read_and_verify(live):
    first, second = random_image(live, 1), random_image(live, 2)
    assert not any(risctl.read(live).registers["ris"])
    assert risctl.push(live, first)["ris"].state == "verified"
    risctl.push(live, second, dry_run=True)
    assert risctl.read(live).registers == first.registers
    assert risctl.verify(live, first).ok and not risctl.verify(live, second).ok


def test_only_changed_blocks_are_sent(live, caplog):
    data = random_image(live).registers["ris"]
    changed = data[:500] + bytes([data[500] ^ 1]) + data[501:]
    risctl.push(live, risctl.Image.of(live, {"ris": data}))
    with caplog.at_level(logging.DEBUG, "risctl.wire"):
        risctl.push(live, risctl.Image.of(live, {"ris": changed}))
    (write,) = [line for line in caplog.messages if "MEM:WRIT" in line]
    assert f"MEM:WRIT 500,{base64.b64encode(changed[500:501]).decode()}*" in write
    assert risctl.read(live).registers["ris"] == changed


def test_selftest_passes_and_restores(live):
    image = random_image(live)
    risctl.push(live, image)
    checks = risctl.selftest(live)["ris"]
    assert len(checks) > 12 and [check for check in checks if not check.passed] == []
    assert risctl.verify(live, image).ok


@posix_only
def test_a_latch_that_fails_leaves_the_c_core_as_it_was(core):
    with behind_pty(core) as port:
        live = at_address(bench(surface=SURFACE), "ris", port)
        good = random_image(live)
        risctl.push(live, good)
        with pytest.raises(risctl.PushFailed, match="latch failed") as failure:
            risctl.push(live, risctl.Image.of(live, {"ris": b"\xde\xad" + good.registers["ris"][2:]}))
        assert failure.value.outcomes["ris"].state == "unchanged" and risctl.verify(live, good).ok


@posix_only
def test_the_core_works_with_the_small_blocks_of_an_avr(tmp_path, info):
    with behind_pty(compile_c(tmp_path, info, HOST, "-DRISCTL_BLOCK=50")) as port:
        assert all(check.passed for check in risctl.selftest(at_address(bench(surface=SURFACE), "ris", port))["ris"])


def test_idn_works_from_plain_pyserial_and_pyvisa(mock_lab):
    made = bench(surface=SURFACE)
    with serial.serial_for_url(mock_lab(made, "serial").bench.mounts["ris"].address, timeout=5) as port:
        port.write(b"*idn?\r\n")
        assert port.readline().startswith(b"risctl,star-fine-")
    with pyvisa.ResourceManager("@py").open_resource(
        mock_lab(made, "visa").bench.mounts["ris"].address, read_termination="\n"
    ) as board:
        assert board.query("*IDN?").endswith(",mock-ris,1")


NUMBERS = st.sampled_from([0, 1, 3, 767, 768, 769, 969, 970, 971, 999_999_999, 2**32]) | st.integers(0, 1000)
BANKS = st.sampled_from(["ACT", "SHAD", "", "ACTS"])
BODIES = st.one_of(
    st.sampled_from(["SYST:INFO?", "MEM:COPY", "", f"MEM:COMM {zlib.crc32(bytes(970)):08X}", "MEM:COMM 1234ABCD"]),
    st.builds("MEM:CRC? {}".format, BANKS),
    st.sampled_from(["SYST:FEAT?", "BOOK:STOP", "BOOK:STAT?", "BOOK:", "BOOK:SEL 1", "BOOK:PLAY 1,2,3"]),
    st.builds("BOOK:CRC? {}".format, NUMBERS),
    st.builds("BOOK:WRIT {},AAAB".format, NUMBERS | st.sampled_from([65533, 65534])),
    st.builds("BOOK:SEL {},{:08X}".format, NUMBERS, st.sampled_from([0, zlib.crc32(bytes(970))])),
    st.builds("BOOK:PLAY {},{},1,{},1,{:08X}".format, NUMBERS, NUMBERS, NUMBERS, st.just(zlib.crc32(bytes(976)))),
    st.builds("MEM:READ? {},{},{}".format, BANKS, NUMBERS, NUMBERS),
    st.builds(
        lambda at, size: f"MEM:WRIT {at},{base64.b64encode((bytes(range(256)) * 4)[: size % 800]).decode()}",
        NUMBERS,
        NUMBERS,
    ),
    st.builds("MEM:WRIT 0,{}".format, st.text("Az9+/=* ", max_size=9)),
    st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=20),
)
FRAMES = st.builds(frame, st.integers(0, 0xFFFF), BODIES)
DAMAGED = st.builds(
    lambda line, at, junk, cut: line[: at % len(line)] + junk + line[at % len(line) + cut :],
    FRAMES,
    NUMBERS,
    st.binary(max_size=2),
    st.integers(0, 2),
)
STREAMS = st.lists(
    FRAMES | DAMAGED | st.binary() | st.sampled_from([b"*IDN?\r\n", b"\n", b"\r\n", b"@", b"A" * 1100]), max_size=12
).map(b"".join)


@settings(max_examples=200)
@given(STREAMS)
@example(
    frame(1, "MEM:WRIT 0,AQ==")
    + frame(2, f"MEM:COMM {zlib.crc32(bytes([1]) + bytes(969)):08X}") * 2
    + frame(3, "MEM:CRC? SHAD")
)
def test_the_c_and_python_parsers_answer_any_bytes_alike(core, info, stream):
    answered = subprocess.run([core], input=stream, capture_output=True, check=True, env=ENVIRONMENT).stdout
    assert answered == NativeDevice(info.map_id, info.size_bytes, "mock-ris").feed(stream)


@given(st.binary(), st.integers(0, 200), st.integers(0, 7))
def test_the_hosts_parser_skips_junk_and_sees_any_flipped_bit(junk, at, bit):
    line = bytearray(frame(0x1A2B, "OK 1234")[:-1])
    assert unframe(junk + line) == (0x1A2B, "OK 1234")
    line[at % len(line)] ^= 1 << bit
    assert unframe(bytes(line)) is None


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1)), min_size=1, max_size=300), st.integers(1, 99))
def test_changed_blocks_turn_the_old_into_the_new(pairs, block):
    old, new = map(bytes, zip(*pairs, strict=True))
    patched = bytearray(old)
    for start, end in changed_blocks(old, new, block):
        assert 0 < end - start <= block
        patched[start:end] = new[start:end]
    assert patched == new


def test_the_core_needs_no_heap_and_no_stdio(tmp_path):
    need_gcc()
    subprocess.run(
        ["gcc", "-std=c99", "-fno-stack-protector", "-c", CORE / "risctl_core.c", "-o", tmp_path / "core.o"], check=True
    )
    needed = subprocess.check_output(["nm", "-u", tmp_path / "core.o"], text=True).split()
    assert {name.strip("_") for name in needed} <= {"U", "memcpy", "memset", "strchr", "strcmp", "strlen", "strncmp"}
