"""S-parameters over frequency, from Touchstone 1.x and 2.0, from MDIF, or from a table."""

import io
import re
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.parsing.containers import library_errors
from risctl.parsing.headings import Variation, parameter_name
from risctl.parsing.sparameters.exports import code_in, read_export
from risctl.parsing.sparameters.sweeps import State, Traces
from risctl.parsing.text import PathLike, read_text, write_file
from sim.basics import Array

NETWORK = re.compile(r"\.(s\d+p|ts|mdf|mdif)", re.IGNORECASE)
"""Matches the ending of a file that scikit-rf reads, and that has the whole matrix of S-parameters."""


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


def _as_file(text: str, path: Path) -> io.StringIO:
    """Text as a file for one of scikit-rf's parsers. Never use `skrf.Network(path)`, which first tries to unpickle."""

    class Named(io.StringIO):
        name = path.name.lower()

    if other := re.search(r"^#.*\b([YGH])\b", text, re.IGNORECASE | re.MULTILINE):
        # scikit-rf scales these as it does Z, which is wrong for version 1 of Touchstone.
        raise InputError(f"{path} holds {other[1]}-parameters", "export it again with S-parameters")
    return Named(text)


def _traces(frequencies_hz: Array, matrices: Array, path: Path) -> Traces:
    order = np.argsort(frequencies_hz)
    if not len(order) or not np.isfinite(frequencies_hz).all() or (np.diff(frequencies_hz[order]) <= 0).any():
        raise InputError(f"{path} has no data, or has a frequency twice", "export one sweep for each state")
    return {
        parameter_name(str(i + 1), str(j + 1)): (frequencies_hz[order], matrices[order, i, j])
        for i, j in np.ndindex(matrices.shape[1:])
    }


def _touchstone(path: Path) -> Traces:
    from skrf.io.touchstone import Touchstone

    file = _as_file(_tidied(read_text(path)), path)
    with library_errors(path, "export it again as Touchstone"):
        parsed = Touchstone(file)
        frequencies_hz, matrices = parsed.get_sparameter_arrays()
        if parsed.frequency_nb not in (None, len(frequencies_hz)):
            raise ValueError(f"it has {len(frequencies_hz)} of its {parsed.frequency_nb} frequencies")
    return _traces(frequencies_hz, matrices, path)


def _mdif(path: Path) -> dict[Variation, State]:
    from skrf.io.mdif import Mdif

    # scikit-rf overlooks an indented line of options, and would then take dB and degrees for real and imaginary parts.
    text = re.sub(r"^[ \t]*(?=#|(var|begin|end)\b)|^ +", "", read_text(path), flags=re.IGNORECASE | re.MULTILINE)
    file = _as_file(text, path)
    with library_errors(path, "export it again as generalised MDIF"):
        networks = Mdif(file).networks
        if not networks or len(networks) < len(re.findall(r"^begin(?! ndata)", text, re.IGNORECASE | re.MULTILINE)):
            raise ValueError("it is cut short")
    points = [tuple((name, str(value).removesuffix(".0")) for name, value in one.params.items()) for one in networks]
    if len(set(points)) < len(points):
        raise InputError(f"{path} has two blocks with the same variables", "put a line `VAR state = N` above each")
    return {
        point: State(_traces(one.f, one.s, path), code_in(point)) for point, one in zip(points, networks, strict=True)
    }


def read_sweep(*paths: Path) -> dict[Variation, State]:
    """Every state and parameter in a file, or in a pair of files. Touchstone has one state, without a name."""
    if not NETWORK.fullmatch((path := paths[0]).suffix):
        return read_export(*paths)
    return _mdif(path) if path.suffix.lower().startswith(".md") else {(): State(_touchstone(path))}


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
