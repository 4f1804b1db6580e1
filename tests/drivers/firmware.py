"""The C core, compiled with gcc's sanitizers, as a process."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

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
#define _POSIX_C_SOURCE 200809L
#include <poll.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>
#include "risctl_core.h"
#include "risctl_map.h"

static uint8_t banks[2 * RISCTL_MAP_BYTES];
static risctl_core core;
static void put(uint8_t byte) { putchar(byte); if (byte == '\n') fflush(stdout); }
static int latch(const uint8_t *registers, uint32_t size)
{
    FILE *log = fopen("latches.txt", "a");
    for (uint32_t at = 0; at < size; at++) fprintf(log, "%02x", registers[at]);
    fprintf(log, "\n");
    fclose(log);
    return size > 1 && registers[0] == 0xDE && registers[1] == 0xAD;
}

#ifndef RELEASED
static uint8_t beams[1 << 16];
static uint32_t micros(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)(now.tv_sec * 1000000 + now.tv_nsec / 1000);
}
#endif

int main(void)
{
    const risctl_board board = {RISCTL_MAP_ID, "mock-ris", RISCTL_MAP_BYTES, banks, put, latch};
    risctl_init(&core, &board);
#ifndef RELEASED
    const risctl_store store = {beams, sizeof beams, micros, NULL};
    risctl_attach_store(&core, &store);
#endif
    for (uint8_t byte;;) {
        struct pollfd input = {0, POLLIN, 0};
        if (poll(&input, 1, 1) > 0) {
            if (read(0, &byte, 1) != 1) return 0;
            risctl_feed(&core, byte);
        }
#ifndef RELEASED
        risctl_poll(&core);
#endif
    }
}
"""


def need_gcc():
    if not shutil.which("gcc") and not os.environ.get("CI"):
        pytest.skip("needs gcc")


def compile_c(folder, info, source=HOST, *flags, core=CORE):
    """A program built with the core and a map's header. Its latch fails on registers that begin DE AD, and logs."""
    need_gcc()
    risctl.export_map(info, folder / "risctl_map.h")
    (folder / "main.c").write_text(source)
    command = [
        "gcc",
        "-std=c99",
        *FLAGS,
        *flags,
        f"-I{core}",
        core / "risctl_core.c",
        folder / "main.c",
        "-o",
        folder / "program",
    ]
    subprocess.run(command, check=True)
    return folder / "program"


@contextmanager
def behind_pty(program, *arguments):
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    with subprocess.Popen([program, *arguments], stdin=near, stdout=near, env=ENVIRONMENT) as process:
        try:
            yield os.ttyname(far)
            assert process.poll() is None, "a sanitizer stopped the core"
        finally:
            process.kill()
            os.close(near)
            os.close(far)


def latches():
    return [bytes.fromhex(line) for line in Path("latches.txt").read_text().split()]
