"""The C core, compiled with gcc's sanitizers, as a process."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

import risctl
from tests.support import ROOT

CORE = ROOT / "firmware_maps" / "core"
FLAGS = [
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Werror",
    "-pedantic",
    "-O1",
    "-fsanitize=address,undefined",
    "-fno-sanitize-recover=all",
]
ENVIRONMENT = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # there is no heap, and containers may forbid the check
HOST = r"""
#include <stdio.h>
#include "risctl_core.h"
#include "risctl_map.h"

static uint8_t banks[2 * RISCTL_MAP_BYTES];
static risctl_core core;
static void put(uint8_t byte) { putchar(byte); if (byte == '\n') fflush(stdout); }
static int latch(const uint8_t *registers, uint32_t size)
{
    return size > 1 && registers[0] == 0xDE && registers[1] == 0xAD;
}

int main(void)
{
    const risctl_board board = {RISCTL_MAP_ID, "mock-ris", RISCTL_MAP_BYTES, banks, put, latch};
    risctl_init(&core, &board);
    for (int byte; (byte = getchar()) != EOF;) risctl_feed(&core, (uint8_t)byte);
    return 0;
}
"""


def need_gcc():
    if not shutil.which("gcc") and not os.environ.get("CI"):
        pytest.skip("needs gcc")


def compile_c(folder, info, source=HOST, *flags):
    """A program built with the core and a map's header. Its latch fails on registers that begin DE AD."""
    need_gcc()
    risctl.export_map(info, folder / "risctl_map.h")
    (folder / "main.c").write_text(source)
    command = [
        "gcc",
        "-std=c99",
        *FLAGS,
        *flags,
        f"-I{CORE}",
        CORE / "risctl_core.c",
        folder / "main.c",
        "-o",
        folder / "program",
    ]
    subprocess.run(command, check=True)
    return folder / "program"


@contextmanager
def behind_pty(program):
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    with subprocess.Popen([program], stdin=near, stdout=near, env=ENVIRONMENT) as process:
        try:
            yield os.ttyname(far)
            assert process.poll() is None, "a sanitizer stopped the core"
        finally:
            process.kill()
            os.close(near)
            os.close(far)
