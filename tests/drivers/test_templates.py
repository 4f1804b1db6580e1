"""The one language of templates, against fakes of boards that mix text and raw bytes."""

import re
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import risctl
from drivers.framing.templates import Template
from tests.drivers.fakes import on_tcp
from tests.support import QUICK, bench, random_image, write_map

BYTE = {"name": "p", "controls": "phase", "bits": 8}
HEADER_THEN_RAW = {
    "text": {"ack": "OK", "command": [{"per": "frame", "write": "MASK {length} {crc32:08X}\n{[}{bytes}{]}"}]},
    "binary": {
        "ack": "'OK' 0A",
        "command": [{"per": "frame", "write": "'MASK ' {length:d} ' ' {crc32:08X} 0A [ {bytes} ]"}],
    },
}
RAW_ANSWER = {
    "ack": "{0x06}",
    "nak": "{0x15}",
    "command": [{"field": "p", "write": "{index} {code}", "read": "{index}?", "reply": "{code:u8}"}],
}
JSON_ANSWER = {"ack": '{"status":"ok",{*}}', "command": [{"per": "frame", "write": "{hex}"}]}


def on_board(protocol, address="mock", elements=(4, 6), name="text"):
    board = write_map(BYTE, protocol={"name": name, **protocol})
    return bench(surface={"board": board, "address": address, "elements": list(elements), "port": QUICK})


@pytest.mark.parametrize("name", HEADER_THEN_RAW)
def test_a_text_line_with_a_crc_is_followed_by_exactly_the_raw_bytes(name):
    taken = []

    def serve(connection):
        with connection.makefile("rb") as stream:
            while line := stream.readline():
                count, crc = re.fullmatch(rb"MASK (\d+) ([0-9A-F]{8})\n", line).groups()
                taken.append(stream.read(int(count)))
                connection.sendall(b"OK\n" if zlib.crc32(taken[-1]) == int(crc, 16) else b"ERR\n")

    with on_tcp(serve) as port:
        made = on_board(HEADER_THEN_RAW[name], f"socket://127.0.0.1:{port}", (32, 40), name)
        image = random_image(made)
        risctl.push(made, image)
    assert taken == [image.registers["ris"]] and len(taken[0]) == 1280 and b"\n" in taken[0]


def test_a_decimal_command_may_be_answered_by_one_raw_byte_even_a_line_end():
    codes = [0, 0, 0]

    def serve(connection):
        with connection.makefile("rb") as stream:
            while line := stream.readline().strip():
                if line.endswith(b"?"):
                    connection.sendall(bytes([codes[int(line[:-1])]]))
                else:
                    index, codes[index] = map(int, line.split())
                    connection.sendall(b"\x06")

    with on_tcp(serve) as port:
        made = on_board(RAW_ANSWER, f"socket://127.0.0.1:{port}", (1, 3))
        assert risctl.push(made, risctl.Image.of(made, {"ris": b"\n\x15 "}))["ris"].state == "verified"
    assert codes == [10, 0x15, 32]


@pytest.mark.parametrize(("status", "is_taken"), [("ok", True), ("error", False)])
def test_an_acknowledgement_may_end_in_anything_but_must_start_right(status, is_taken):
    def serve(connection):
        with connection.makefile("rb") as stream:
            for count, _ in enumerate(stream):
                connection.sendall(b'{"status":"%s","t":%d,"more":{"n":1}}\r\n' % (status.encode(), 97 * count))

    with on_tcp(serve) as port:
        made = on_board(JSON_ANSWER, f"socket://127.0.0.1:{port}")
        if is_taken:
            assert "only acknowledged" in risctl.push(made, random_image(made))["ris"].detail
        else:
            with pytest.raises(risctl.PushFailed, match="was answered with"):
                risctl.push(made, random_image(made))


@pytest.mark.parametrize("protocol", [HEADER_THEN_RAW["text"], RAW_ANSWER, JSON_ANSWER])
def test_the_mock_speaks_mixed_templates(mock_lab, protocol):
    lab = mock_lab(on_board(protocol), "socket")
    image = random_image(lab.bench)
    risctl.push(lab.bench, image)
    assert lab.registers == image.registers


@given(st.binary(min_size=5, max_size=5), st.integers(0, 999))
def test_both_spellings_give_one_message_and_read_it_back(registers, index):
    names, values = ("index", "bytes"), {"index": index, "bytes": registers}
    text = Template("W{index},{bytes}{0xFE}{crc16-modbus:u16le}", names, "", content_sizes=[5])
    binary = Template(
        "'W' {index:d} 2C {bytes} FE {crc16-modbus:u16le}", names, "", hexadecimal=True, content_sizes=[5]
    )
    message = text.fill(values)
    assert message == binary.fill(values) and message[:-2] == b"W%d," % index + registers + b"\xfe"
    assert text.match(message) == binary.match(message) == values


@pytest.mark.parametrize(
    ("protocol", "words"),
    [
        ({"command": [{"per": "frame", "write": "{hex}{*}"}]}, "only in a reply"),
        (JSON_ANSWER | {"ack": "{*}"}, "match anything"),
        ({"command": [{"field": "p", "write": "{index+250:u8}{code}"}]}, "does not fit"),
    ],
)
def test_a_mixed_template_that_cannot_work_is_refused(protocol, words):
    with pytest.raises(risctl.InputError, match=words):
        on_board(protocol)
