"""An outside program as the instrument. Only the command line, or a Python caller, can name one."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from typing import IO

import numpy as np

from drivers.errors import BadReply, DriverError, NoReply
from risctl.errors import InputError
from risctl.parsing.units import quantity, split_quantity
from sim.basics import Array

_MOST_BYTES = 1 << 24
_LONGEST_VARIABLE = 32_000 if sys.platform == "win32" else 131_000


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read(_MOST_BYTES).decode(errors="replace").strip("\ufeff \t\r\n")


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With whatever it has started, which might hold the radio."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


class ProgramReader:
    """Runs a command, without a shell, for each reading. `{user}` in its arguments stands for the name of `user`.

    The program finds the frequencies in `RISCTL_FREQUENCIES_HZ`, and the RF chain to read in `RISCTL_CHAIN`.
    It prints a power on its last line, in `unit` unless it names one; or for each frequency a complex value.
    """

    def __init__(self, command: str, timeout_s: float, unit: str = "dbm", user: str = "") -> None:
        try:
            self._words = shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)
        except ValueError as error:
            raise InputError(f"--reader {command!r}: {error}", "close its quotes") from None
        if not (self._words and (program := shutil.which(self._words[0]))):
            hint = 'it runs without a shell; name the program first, as in --reader "python read.py"'
            raise InputError(f"--reader {command!r}: there is no such program", hint)
        # Windows would look for a bare `python` beside the base interpreter first.
        self._words = [program, *(word.replace("{user}", user) for word in self._words[1:])]
        self.identity, self._timeout_s, self._unit = f"program {command}", timeout_s, unit

    def _output(self, frequencies_hz: Array, chain: int) -> str:
        sweep = f"{frequencies_hz[0]:.0f},{frequencies_hz[-1]:.0f},{len(frequencies_hz)}"
        environment = os.environ | {"RISCTL_SWEEP_HZ": sweep, "RISCTL_CHAIN": str(chain)}
        if len(listed := ",".join(f"{f:.0f}" for f in frequencies_hz)) <= _LONGEST_VARIABLE:
            environment["RISCTL_FREQUENCIES_HZ"] = listed
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            # In a session of its own, Ctrl-C does not cut the reading short.
            with subprocess.Popen(
                self._words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=environment,
                start_new_session=True,
            ) as process:
                try:
                    process.wait(self._timeout_s)
                except subprocess.TimeoutExpired:
                    message = f"the reader did not end within {self._timeout_s:g} s"
                    raise NoReply(message, "it must print one reading and exit; or raise --reader-timeout") from None
                finally:
                    if process.poll() is None:
                        _kill(process)
            if process.returncode:
                said = _text(errors).rpartition("\n")[2][:200]
                raise DriverError(f"the reader ended with status {process.returncode}: {said}", "run it by hand")
            return _text(output)

    def _power_w(self, line: str) -> float:
        number, unit = split_quantity(line)
        if not unit and (0 < number < 1e-3 if self._unit == "dbm" else number < 0):
            likely = "W" if self._unit == "dbm" else "dBm"
            raise BadReply(f"the reader's {line} looks like {likely}", f"print the unit too: {line} {likely}")
        return quantity(re.sub("dBFS", "dBm", line, flags=re.IGNORECASE), "power", self._unit)

    def __call__(self, frequencies_hz: Array, chain: int = 0) -> Array:
        text, count = self._output(frequencies_hz, chain), len(frequencies_hz)
        last = text.rpartition("\n")[2].strip()
        if count == 1 and re.fullmatch(r"[-+.\deE]+\s*\n\s*[-+.\deE]+", text):
            hint = 'print a power with its unit, such as "-42.5 dBm"; or a complex value on one line'
            raise BadReply(f"the reader printed {text!r}, which could be a power or a complex value", hint)
        for part in (text, last):
            words = re.findall(r"[^\s,;()\[\]]+", part)
            with contextlib.suppress(ValueError):
                if len(words) == count and "j" in part:
                    return np.array(words, complex)
                if len(words) == 2 * count and not re.fullmatch(r"-?\d+,\d+", part):  # that is a decimal comma
                    return np.array(words, float).view(complex)
        try:
            return np.array([self._power_w(last)])
        except InputError:
            hint = f'print a power, such as "-42.5 dBm", or {count} complex values as real and imaginary parts'
            raise BadReply(f"the reader printed {text[-80:]!r}", hint) from None
