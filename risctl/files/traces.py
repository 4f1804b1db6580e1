"""S-parameters over frequency, from Touchstone 1.x and 2.0 or from a tool's text export."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.exports import Export, read_export
from risctl.files.sweeps import Selection
from risctl.parsing.headings import canonical_parameter
from risctl.parsing.text import PathLike, read_text, write_file
from sim.basics import Array

TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def _tidied(text: str) -> str:
    """Touchstone text without what scikit-rf does not expect: comments, indents, titles, decimal commas, odd signs."""
    lines = [" ".join(line.partition("!")[0].replace("−", "-").split()) for line in text.split("\n")]
    start = next((at for at, line in enumerate(lines) if line.startswith(("#", "["))), 0)
    lines = [line for line in lines[:start] if re.fullmatch(r"[-+.,;\deE ]+", line)] + lines[start:]
    for at, line in enumerate(lines):
        if not line.startswith(("#", "[")):
            decimal = "." not in line and re.search("[ ;]", line) and not re.search(", ", line)
            lines[at] = line.replace(",", "." if decimal else " ").replace(";", " ").strip()
    return "\n".join(filter(None, lines)) + "\n"


def _touchstone(path: Path) -> tuple[Array, dict[str, Array]]:
    """The frequencies in Hz of a Touchstone file, and each of its S-parameters by name.

    Never read it with `skrf.Network(path)`, which first tries to unpickle the file.
    """
    from skrf.io.touchstone import Touchstone

    class Named(io.StringIO):
        name = path.name.lower()

    text = _tidied(read_text(path))
    if kind := re.search(r"^#.*\b([YGH])\b", text, re.IGNORECASE | re.MULTILINE):
        # scikit-rf scales these as it does Z, which is wrong for version 1.
        raise InputError(f"{path} holds {kind[1]}-parameters", "export it again with S-parameters")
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


def read_traces(*paths: Path, selection: Selection | None = None) -> Export:
    """Every state and parameter in a file, or in a pair of files. Touchstone has one state, without a name."""
    if not TOUCHSTONE.fullmatch((path := paths[0]).suffix):
        return read_export(paths, selection or Selection())
    frequencies, traces = _touchstone(path)
    order = np.argsort(frequencies)
    if not len(frequencies) or not np.isfinite(frequencies).all() or (np.diff(frequencies[order]) <= 0).any():
        raise InputError(f"{path} has no data, or has a frequency twice", "export one sweep to each file")
    return Export({"": {name: (frequencies[order], values[order]) for name, values in traces.items()}}, {})


def chosen(traces: dict[str, tuple[Array, Array]], parameter: str | None, path: Path) -> tuple[Array, Array]:
    """The frequencies (F,), and the values (1 or 2, F) of the one or two S-parameters that `parameter` names.

    Two are named as in "S11,S21". `parameter` may be None if there is only one trace, or just a reflect and a transmit
    trace.
    """
    names = (
        list(traces)
        if parameter is None
        else [canonical_parameter(name) for name in re.split(r",(?=\s*[SsTt])", parameter)]
    )
    if parameter is None and len(names) > 1 and names != ["REFLECT", "TRANSMIT"]:
        raise InputError(
            f"{path} holds several S-parameters", f"pass --parameter with one or two of: {', '.join(traces)}"
        )
    if len(names) == 1 and list(traces) == [""]:
        names = [""]
    for name in (name for name in names if name not in traces):
        raise InputError(f"{path} has no {name}", f"pass --parameter with one or two of: {', '.join(traces)}")
    frequencies = traces[names[0]][0]
    if len(names) > 2 or not np.array_equal(frequencies, traces[names[-1]][0], equal_nan=True):
        raise InputError(
            f"{path}: {' and '.join(names)} are not one or two traces of one sweep", "write --parameter S11,S21"
        )
    values = np.array([traces[name][1] for name in names])
    for where in frequencies[~(np.abs(values) < 1e10).all(0)][:1]:
        raise InputError(f"{path}: the value at {where:g} Hz is NaN or marked as missing", "measure this state again")
    return frequencies, values


def write_touchstone(path: PathLike, frequencies_hz: Array, values: Array, parameter: str, comment: str) -> None:
    """Writes one trace as a Touchstone file.

    In an `.s2p` file the trace stands as `parameter`, or as S21 if `parameter` needs more than two ports. The other
    three S-parameters are 0.
    """
    import skrf

    if Path(path).suffix.lower() == ".s2p":
        ports = re.fullmatch(r"S([12])([12])", parameter.upper())
        to_port, from_port = (int(ports[1]), int(ports[2])) if ports else (2, 1)
        trace, values = values, np.zeros((len(values), 2, 2), complex)
        values[:, to_port - 1, from_port - 1] = trace
        comment += f"; only S{to_port}{from_port} of this file was measured"

    network = skrf.Network(frequency=skrf.Frequency.from_f(frequencies_hz, unit="hz"), s=values, name="trace")
    network.comments = comment.encode("ascii", "backslashreplace").decode()
    write_file(path, network.write_touchstone(return_string=True, skrf_comment=False))
