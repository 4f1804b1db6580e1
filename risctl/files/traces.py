"""One S-parameter over frequency: Touchstone 1.x and 2.0, and the CSV that a PNA saves."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.maps.states import frequency_column, polar_columns
from risctl.parsing.tables import read_sheet
from risctl.parsing.text import PathLike, read_text, write_file
from sim.basics import Array

SUFFIX = re.compile(r"\.(s\d+p|ts|csv)", re.IGNORECASE)
_COLUMN = re.compile(r"(s\d\d+)_(db|real|re|mag)")


def _tidied(text: str) -> str:
    """Without comments, indents, titles, decimal commas and typographic signs, which scikit-rf does not expect."""
    lines = [" ".join(line.partition("!")[0].replace("−", "-").split()) for line in text.split("\n")]
    start = next((at for at, line in enumerate(lines) if line.startswith(("#", "["))), 0)
    lines = [line for line in lines[:start] if re.fullmatch(r"[-+.,;\deE ]+", line)] + lines[start:]
    for at, line in enumerate(lines):
        if not line.startswith(("#", "[")):
            decimal = "." not in line and re.search("[ ;]", line) and not re.search(", ", line)
            lines[at] = line.replace(",", "." if decimal else " ").replace(";", " ").strip()
    return "\n".join(filter(None, lines)) + "\n"


def _touchstone(path: Path) -> tuple[Array, dict[str, Array]]:
    """Never `skrf.Network(path)`: that tries to unpickle the file first."""
    from skrf.io.touchstone import Touchstone

    class Named(io.StringIO):
        name = path.name.lower()

    text = _tidied(read_text(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = Touchstone(Named(text))
            frequencies, values = parsed.get_sparameter_arrays()
        if parsed.frequency_nb not in (None, len(frequencies)):
            raise ValueError(f"it has {len(frequencies)} of its {parsed.frequency_nb} frequencies")
        ports = range(values.shape[1])
    except Exception as error:  # the parser has no error class of its own
        raise InputError(f"{path} is not valid Touchstone: {error}", "export it again from the analyser") from None
    return frequencies, {f"S{i + 1}{j + 1}": values[:, i, j] for i in ports for j in ports}


def _analyser_csv(path: Path) -> tuple[Array, dict[str, Array]]:
    sheet = read_sheet(
        path, lambda column: bool(_COLUMN.fullmatch(column)), "Freq(Hz) and columns such as S21(DB), S21(DEG)"
    )
    traces = {}
    for match in filter(None, map(_COLUMN.fullmatch, sheet.columns)):
        other = sheet.find(f"{match[1]}_{'deg' if match[2] in ('db', 'mag') else '(imag|im)'}")
        if other is None:
            raise InputError(
                f"{path}: {match[1].upper()} has no phase",
                "save the trace as dB and degrees, or real and imaginary",
            )
        if match[2] == "db":
            traces[match[1].upper()] = polar_columns(sheet, match[0], other)
        else:
            first, second = (np.array(sheet.numbers(column, "number")) for column in (match[0], other))
            traces[match[1].upper()] = (
                first * np.exp(1j * np.radians(second)) if match[2] == "mag" else first + 1j * second
            )
    frequencies = frequency_column(sheet)
    if frequencies is None:
        raise InputError(f"{path} has no frequency column", "name it Freq(Hz)")
    return frequencies, traces


def is_trace(path: Path) -> bool:
    """Whether a file is meant as a trace, rather than as a state table."""
    return path.suffix.lower() != ".csv" or bool(re.search(r"\bS\d\d+\W*_?(db|re|mag)", read_text(path), re.IGNORECASE))


def read_trace(path: Path, parameter: str | None) -> tuple[Array, Array]:
    """Rising frequencies and complex values. `parameter` may be left out if the file has only one."""
    frequencies, traces = _analyser_csv(path) if path.suffix.lower() == ".csv" else _touchstone(path)
    name = parameter.upper() if parameter else next(iter(traces)) if len(traces) == 1 else None
    if name not in traces:
        problem = f"has no {name}" if name else "holds several S-parameters"
        raise InputError(f"{path} {problem}", f"pass --parameter with one of: {', '.join(traces)}")
    values, order = traces[name], np.argsort(frequencies)
    if not len(frequencies) or not np.isfinite(frequencies).all() or (np.diff(frequencies[order]) <= 0).any():
        raise InputError(f"{path} has no data, or has a frequency twice", "export one sweep to each file")
    if not (np.abs(values) < 1e10).all():
        where = frequencies[~(np.abs(values) < 1e10)][0]
        raise InputError(f"{path}: the value at {where:g} Hz is NaN or marked as missing", "measure this state again")
    return frequencies[order], values[order]


def write_touchstone(path: PathLike, frequencies_hz: Array, values: Array, comment: str) -> None:
    import skrf

    network = skrf.Network(frequency=skrf.Frequency.from_f(frequencies_hz, unit="hz"), s=values, name="trace")
    network.comments = comment.encode("ascii", "backslashreplace").decode()
    write_file(path, network.write_touchstone(return_string=True, skrf_comment=False))
