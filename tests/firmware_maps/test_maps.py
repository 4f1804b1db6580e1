import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systemrdl import RDLCompiler

import risctl
from risctl.maps.cells import hardware_for
from sim.scene import Band
from tests.drivers.firmware import CORE, ENVIRONMENT, compile_c, need_gcc
from tests.support import bench, random_codes, run, write_map

PHASE = {"controls": "phase", "bits": 4}


def layout_of(*fields, elements=(1, 2), delays=None, **keys):
    return risctl.check_map(write_map(*fields, **keys), elements, delays).layout


def packed(layout, *codes):
    return layout.pack(tuple(map(np.array, codes))).hex(" ")


def control(layout, index=0):
    return hardware_for(layout, Band(1e9, 0, 1)).controls[index]


@pytest.mark.parametrize(
    ("name", "phase_bits", "delay_bits", "step_ps", "split_bits"),
    [
        ("bs-fine", 6, 12, 0.5, 0),
        ("bs-coarse", 3, 8, 4, 0),
        ("star-fine", 6, 10, 0.5, 6),
        ("star-coarse", 2, 7, 4, 2),
        ("star-1bit", 1, 7, 4, 1),
    ],
)
def test_the_generic_maps_mean_what_they_say(name, phase_bits, delay_bits, step_ps, split_bits):
    fields = risctl.check_map(name).layout.map.fields
    expected = {
        "phase": np.arange(2**phase_bits) * 2 * np.pi / 2**phase_bits,
        "delay": np.arange(2**delay_bits) * step_ps * 1e-12,
        "split": np.linspace(0, np.pi / 2, 2**split_bits),
    }
    assert len(fields) == (7 if split_bits else 2)
    for field in fields:
        assert field.values == pytest.approx(expected[field.spec.controls], rel=1e-12, abs=1e-20)


def test_every_shipped_map_is_named_after_its_file():
    names = [info.name for info in risctl.list_maps()]
    assert sorted(names) == sorted(path.stem for path in CORE.parent.glob("*.toml")) and names[-1] == "bs-adar"


@pytest.mark.parametrize(
    ("field", "registers", "expected"),
    [
        ({}, {}, "21"),
        ({}, {"bit_order": "msb"}, "12"),
        ({"reverse": True}, {}, "48"),
        ({"invert": True}, {}, "de"),
        ({"base": 1, "offset": 6, "stride": 8}, {}, "00 40 80 00"),
        ({"stride": 16}, {"word_bits": 16, "byte_order": "big"}, "00 01 00 02"),
        ({"bits": 12}, {"word_bits": 16, "bit_order": "msb", "byte_order": "big"}, "00 10 02 00"),
        ({"base": 0x11}, {"origin": 0x10, "count": 3}, "00 21 00"),
    ],
)
def test_bits_lie_where_the_map_says(field, registers, expected):
    assert packed(layout_of(PHASE | field, registers=registers), [1, 2]) == expected


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ({}, "012345"),
        ({"order": "columns"}, "031425"),
        ({"serpentine": True}, "012543"),
        ({"order": "columns", "serpentine": True}, "034125"),
        ({"mirror_columns": True}, "210543"),
        ({"mirror_rows": True}, "345012"),
        ({"sequence": [[1, 2], [0, 0], [0, 2], [0, 1], [1, 0], [1, 1]]}, "502134"),
    ],
)
def test_element_orders(order, expected):
    assert (
        packed(layout_of(PHASE, elements=(2, 3), layout=order, registers={"bit_order": "msb"}), range(6)).replace(
            " ", ""
        )
        == expected
    )


@given(
    st.lists(
        st.fixed_dictionaries(
            {"bits": st.integers(1, 11), "invert": st.booleans(), "reverse": st.booleans(), "offset": st.integers(0, 9)}
        ),
        min_size=1,
        max_size=3,
    ),
    st.fixed_dictionaries(
        {
            "word_bits": st.integers(1, 64),
            "byte_order": st.sampled_from(["little", "big"]),
            "bit_order": st.sampled_from(["lsb", "msb"]),
        }
    ),
    st.fixed_dictionaries(
        {"order": st.sampled_from(["rows", "columns"]), "serpentine": st.booleans(), "mirror_rows": st.booleans()}
    ),
)
def test_unpacking_undoes_packing(fields, registers, order):
    layout = layout_of(
        *(PHASE | f | {"name": f"f{n}"} for n, f in enumerate(fields)),
        elements=(3, 5),
        registers=registers,
        layout=order,
    )
    codes = random_codes(layout, np.random.default_rng(0))
    assert all(map(np.array_equal, layout.unpack(layout.pack(codes)), codes))


def test_adar1000_and_adar4000_bytes():
    layout = risctl.check_map("bs-adar", (1, 8), (1, 2)).layout
    data = layout.pack((np.array([0, 16, 0, 0, 0, 0, 0, 16]), np.array([10, 128 + 10]), np.array([0, 5])))
    assert data[0x20:0x24].hex() == "3f203635" and data[0x226:0x228].hex() == "3635" and data[0x28] == data[0x228] == 2
    assert data[0x100:0x104].hex() == "0a008a05"
    assert control(layout, 1).delay_s[[10, 138]] == pytest.approx([40e-12, 20e-12], abs=1e-20)
    assert abs(control(layout, 2).table[0, 0, 5]) == pytest.approx(10 ** (-2.5 / 20))
    raw = layout.map.fields[0].raw
    i, q = (np.where(byte & 0x20, 1, -1) * (byte & 0x1F) for byte in (raw & 0xFF, raw >> 8))
    assert abs(np.angle((i + 1j * q) / control(layout).table[0, 0], deg=True)).max() < 3.5


def test_pe44820_bytes():
    phase = {"controls": "phase", "bits": 8, "copy_bits": [6], "base": 0, "stride": 13}
    address = {
        "controls": "constant",
        "per": "element",
        "bits": 4,
        "values": [3, 12],
        "base": 0,
        "offset": 9,
        "stride": 13,
    }
    layout = layout_of(phase, address, registers={"word_bits": 13})
    words = np.frombuffer(layout.pack((np.array([0x40, 0x81]),)), "<u2")
    assert [f"{word:013b}"[::-1] for word in words] == ["00000010" + "1" + "1100", "10000001" + "0" + "0011"]
    assert np.angle(control(layout).table[0, 0, 1], deg=True) == pytest.approx(1.40625)


def test_pe43711_and_hmc425a_bytes():
    pe43711 = layout_of({"controls": "amplitude", "bits": 8, "codes": 128, "step": "0.25 dB", "reverse": True})
    assert packed(pe43711, [4 * 12 + 2, 127]) == "4c fe"  # as an SPI port that sends the top bit first needs them
    assert abs(control(pe43711).table[0, 0, 127]) == pytest.approx(10 ** (-31.75 / 20))
    assert (
        packed(layout_of({"controls": "amplitude", "bits": 6, "step": "0.5 dB", "invert": True, "stride": 8}), [0, 3])
        == "3f 3c"
    )


def test_varactor_and_star_cell_bytes():
    assert packed(risctl.check_map("varactor", (1, 3)).layout, [0, 1, 15]) == "00 1a ff"
    assert packed(risctl.check_map("star-coupled", (1, 1)).layout, [5], [1], [2]) == "2d"
    Path("pairs.csv").write_text(
        "code,reflect_magnitude_db,reflect_phase_deg,transmit_magnitude_db,transmit_phase_deg\n9,-6,0,-3,90\n4,0,180,-inf,0\n"
    )
    layout = layout_of({"controls": "state", "bits": 4, "table": "pairs.csv"})
    assert packed(layout, [0, 1]) == "94"
    assert control(layout).table[:, 0] == pytest.approx(np.array([[-1, 0.501], [0, 0.708j]]), abs=1e-3)


def test_a_table_is_interpolated_over_frequency():
    layout = risctl.check_map("open-source-ris").layout
    state = hardware_for(layout, Band(5.7e9, 0.3e9, 9)).controls[0]
    assert np.angle(state.factor(np.array([5.7025e9]))[0, 0, 1], deg=True) == pytest.approx((180 + 92) / 2)


@pytest.mark.parametrize(
    ("fields", "keys", "words"),
    [
        (
            [PHASE, PHASE | {"side": "transmit", "base": 0, "offset": 3}],
            {},
            r"reflect_phase\[0, 0\] and transmit_phase\[0, 0\] overlap",
        ),
        ([PHASE | {"stride": 3}], {}, "overlap in register 0x0"),
        ([PHASE], {"registers": {"count": 11}}, "overflows the registers"),
        ([PHASE | {"stride": 1 << 24}], {}, "overflows the registers"),
        ([{"controls": "phase", "bits": 1, "values": [0, 90, 180]}], {}, "overflows its 1 bits"),
        ([{"controls": "phase", "bits": 1, "values": [0, 3.14]}], {}, "degrees"),
        ([{"controls": "delay", "bits": 4}], {}, "needs a step"),
        ([PHASE | {"step": 10, "values": [0, 90]}], {}, "step and values"),
        ([PHASE | {"bitts": 4}], {}, r"field\[1\].bitts is not a known key"),
        ([PHASE | {"loss_db": [1, 2]}], {}, "2 entries for 16 codes"),
        ([PHASE | {"values": [0, float("nan")]}], {}, "not a finite"),
        ([PHASE, {"controls": "constant", "bits": 8, "values": [1, 2]}], {}, "`values` cannot"),
        ([PHASE | {"raw": []}], {}, "`raw` is empty"),
        ([PHASE], {"layout": {"sequence": [[0, 0]], "serpentine": True}}, "another order"),
        ([PHASE, PHASE], {}, "two fields are called"),
        ([PHASE], {"elements": [8, 8]}, r"is for elements \[8, 8\]"),
        ([PHASE], {"kind": "bs"}, "for a base station"),
        ([PHASE], {"band": ["5 GHz", "6 GHz"]}, "covers 5 GHz to 6 GHz"),
        ([PHASE], {"pitch": "30 mm"}, "another pitch"),
        ([PHASE], {"layout": {"dead": [[4, 0]]}}, "outside the 4 × 6"),
        ([PHASE], {"layout": {"sequence": [[0, 0]]}}, "does not list each"),
        ([PHASE], {"format": "risctl-map/9"}, "format is"),
        ([PHASE], {"protocol": {"name": "risctl", "speed": 1}}, "no option 'speed'"),
    ],
)
def test_a_bad_map_is_refused(fields, keys, words):
    with pytest.raises(risctl.InputError, match=words) as failure:
        bench(surface={"board": write_map(*fields, **keys)})
    assert "bench.toml: surface[ris].board" in str(failure.value) and failure.value.hint


def test_a_map_that_makes_energy_is_scaled_with_a_warning(caplog):
    made = bench(surface={"board": write_map(PHASE, PHASE | {"side": "transmit"})})
    assert "3.01 dB more energy" in caplog.text and made.hardware("ris").gain == pytest.approx(0.5**0.5)


AWKWARD = {
    "name": 'x"; */ #include <é>',
    "registers": {"word_bits": 13, "bit_order": "msb", "byte_order": "big", "origin": 16},
    "layout": {"order": "columns", "serpentine": True},
}
AWKWARD_FIELDS = (
    PHASE | {"name": "a|b */", "bits": 5, "invert": True, "chip_size": 4, "chip_stride": 3},
    PHASE | {"name": "A b", "reverse": True, "copy_bits": [1], "offset": 2},
)


def test_the_c_header_reads_back_what_was_packed(tmp_path):
    info = risctl.check_map(write_map(*AWKWARD_FIELDS, **AWKWARD), (3, 4))
    codes = random_codes(info.layout, np.random.default_rng(0))
    source = r"""
    #include <stdio.h>
    #include "risctl_map.h"
    int main(void) {
        uint8_t data[RISCTL_MAP_BYTES];
        if (fread(data, 1, sizeof data, stdin) != sizeof data) return 1;
        for (uint32_t n = 0; n < RISCTL_FIELD_A_B_SLOTS; n++)
            printf("%d %d\n", (int)risctl_get_a_b(data, n), (int)risctl_get_f_a_b(data, n));
        return 0;
    }"""
    printed = subprocess.check_output(
        [compile_c(tmp_path, info, source)], input=info.layout.pack(codes), env=ENVIRONMENT
    )
    order = [0, 4, 8, 9, 5, 1, 2, 6, 10, 11, 7, 3]
    assert np.loadtxt(printed.splitlines()).tolist() == [
        [31 - codes[0][n], codes[1][n] | (codes[1][n] >> 1 & 1) << 4] for n in order
    ]


@pytest.mark.parametrize("name", ["map.toml", "star-fine", "bs-adar"])
def test_system_rdl_compiles_and_has_every_bit(name):
    write_map(*AWKWARD_FIELDS, **AWKWARD)
    info, compiler = risctl.check_map(name, (2, 4)), RDLCompiler()
    risctl.export_map(info, "map.rdl")
    compiler.compile_file("map.rdl")
    layout, expected = info.layout, np.zeros(8 * info.size_bytes, int)
    for placed in layout.placed:
        expected[layout.bits(placed)] = 1
    data, found = np.packbits(expected, bitorder="little").tobytes(), bytearray(info.size_bytes)
    for register in compiler.elaborate().top.registers():
        at = register.absolute_address - layout.registers.origin * layout.word_bytes
        mask = sum((1 << field.width) - 1 << field.low for field in register.fields())
        found[at : at + layout.word_bytes] = mask.to_bytes(layout.word_bytes, layout.registers.byte_order)
    assert found == data


def test_names_stay_text_in_markdown():
    risctl.export_map(risctl.check_map(write_map(*AWKWARD_FIELDS, **AWKWARD)), "map.md")
    text = Path("map.md").read_text(encoding="utf-8")
    assert r"| a\|b \*/ |" in text and r"\<é\>" in text


ARDUINO = """
#include <stdint.h>
#include <stdio.h>
enum { LOW, HIGH, OUTPUT, MSBFIRST, INPUT_PULLUP, RISING };
uint32_t micros() { return 0; }
int digitalPinToInterrupt(int pin) { return pin; }
void attachInterrupt(int, void (*)(), int) {}
void pinMode(int, int) {}
void digitalWrite(int, int) {}
void shiftOut(int, int, int, uint8_t) {}
struct {
    int next;
    void begin(long) {}
    void write(uint8_t byte) { putchar(byte); }
    int available() { return (next = getchar()) != EOF; }
    int read() { return next; }
} Serial;
#include "board/board.ino"
int main() { setup(); while (!feof(stdin)) loop(); }
"""


def test_the_exported_sketch_builds_and_answers():
    run("maps", "export", "star-1bit", "--elements", "4x4", "-o", "board/board.ino")
    need_gcc()
    Path("arduino.cpp").write_text(ARDUINO)
    subprocess.run(
        ["gcc", "-Wall", "-Werror", "arduino.cpp", "board/risctl_core.c", "-o", "sketch", "-fno-exceptions"], check=True
    )
    reply = subprocess.check_output(["./sketch"], input="*IDN?\n", text=True)
    assert reply == f"risctl,{risctl.check_map('star-1bit', (4, 4)).map_id},001,1\n"
    assert "may hold your changes" in run("maps", "export", "star-1bit", "-o", "board/board.ino", status=2).stderr
