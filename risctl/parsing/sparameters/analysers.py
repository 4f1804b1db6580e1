"""Rewrites network analysers' own file layouts, which describe the data above it, as tables with plain headings."""

import itertools
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from risctl.errors import InputError, located
from risctl.parsing.units import quantity

_CITI_PARTS = {
    "RI": ("re({})", "im({})"),
    "MAGANGLE": ("mag({})", "phase({}) [deg]"),
    "DBANGLE": ("dB({})", "phase({}) [deg]"),
}
_ANRITSU_PARTS = {
    "FREQ": "Frequency [{unit}]",
    "LOGMAG": "dB({name})",
    "LINMAG": "mag({name})",
    "PHASE": "phase({name}) [{unit}]",
    "REAL": "re({name})",
    "IMAG": "im({name})",
}
_LIBREVNA_PARTS = (
    {"Real": "re({})", "Imaginary": "im({})"},
    {"Magnitude": "dB({})", "Phase": "phase({}) [deg]"},
    {"Magnitude (linear)": "mag({})", "Phase": "phase({}) [deg]"},
    {"Magnitude": "dB({})", "Unwrapped Phase": "phase({}) [deg]"},
)
_AGAIN = "save it again from the analyser"


def _siglent(text: str) -> str:
    """A Siglent CSV as a table with plain headings. Every line keeps its number, for error messages.

    In the file, each trace has lines of settings, and then the heading `Frequency,Formatted Data`.
    """
    lines, settings = [], dict[str, str]()
    for line in text.split("\n"):
        key, mark, value = (part.strip(' "') for part in re.split("([,;\t]|$)", line, maxsplit=1))
        if key.lower() == "frequency" and value.lower().startswith("formatted data"):
            form = settings.get("format", "")
            unit = " [deg]" * ("phase" in form.lower())
            lines.append(f"Frequency [Hz]{mark}{settings.get('meas type', '')} {form}{unit}")
        elif key[:1].isalpha():
            settings[key.lower()] = re.split("[,;\t]", value)[0].strip('"')
            lines.append("")
        else:
            lines.append(line)
    return "\n".join(lines)


def _columns_of(rows: list[str], columns: Collection[int]) -> list[str]:
    """Rows of CSV with only these columns."""
    cells = (row.split(",") for row in rows)
    return [",".join(row[column] for column in columns if column < len(row)) for row in cells]


def _anritsu(text: str) -> str:
    """An Anritsu CSV as a table with plain headings.

    In the file, the row `!PARAMETER:` names each numbered trace, whose columns are like `LOGMAG2` and `PHASE2.DEG`.
    """
    lines, names = text.split("\n"), list[str]()
    for at, line in enumerate(lines):
        cells = [cell.strip() for cell in line.split(",")]
        if cells[0].upper().startswith("!PARAMETER"):
            names = cells[1:]
        elif cells[0].upper() == "PNT":
            headings = dict[str, int]()
            for column, cell in enumerate(cells):
                found = re.fullmatch(r"([A-Z]+)(\d+)(?:\.(\w+))?", cell.upper())
                if found and found[1] in _ANRITSU_PARTS and 0 < int(found[2]) <= len(names):
                    headings.setdefault(
                        _ANRITSU_PARTS[found[1]].format(name=names[int(found[2]) - 1], unit=found[3]), column
                    )
            data = _columns_of(lines[at + 1 :], headings.values())
            return "\n".join([*[""] * at, ",".join(headings).replace("HZ]", "Hz]").replace("[DEG]", "[deg]"), *data])
    return text


def _librevna(text: str) -> str:
    """A LibreVNA CSV as a table with plain headings.

    LibreVNA's bare `Magnitude` is in dB, and its phases are in degrees. If the file has one trace in several forms,
    only one form is kept.
    """
    first, _, rest = text.partition("\n")
    cells = first.strip().split(",")
    headings: dict[str, int] = {"Frequency [Hz]": 0}
    for name in dict.fromkeys(cell.rpartition("_")[0] for cell in cells[1:] if cell):
        forms = ({f"{name}_{part}": form.format(name) for part, form in pair.items()} for pair in _LIBREVNA_PARTS)
        best = max(forms, key=lambda form: len(form.keys() & set(cells)))
        headings |= {heading: cells.index(cell) for cell, heading in best.items() if cell in cells}
    return "\n".join([",".join(headings), *_columns_of(rest.split("\n"), headings.values())])


def _numbers(path: Path, line: int, words: list[str], count: int) -> list[float]:
    with located(f"{path}, line {line}"):
        if len(words) != count:
            raise InputError(f"it has {len(words)} values, where {count} are due", _AGAIN)
        return [quantity(word, "number") for word in words]


def _citi_package(path: Path, lines: list[tuple[int, list[str]]]) -> str:
    """One package of a CITI file as a table with plain headings.

    Each `VAR` has a list of values, of which the last changes fastest, and each `DATA` has a block of pairs of numbers.
    """
    variables = [words[1:] for _, words in lines if words[0].upper() == "VAR" and len(words) == 4]
    traces = [("".join(words[1:-1]), words[-1].upper()) for _, words in lines if words[0].upper() == "DATA"]
    axes, blocks, inside = list[list[float]](), list[list[list[float]]](), ""
    for line, words in lines:
        if (key := words[0].upper()) in ("VAR_LIST_BEGIN", "SEG_LIST_BEGIN", "BEGIN"):
            inside = key
            blocks.append([]) if key == "BEGIN" else axes.append([])
        elif key.endswith("END"):
            inside = ""
        elif inside == "BEGIN":
            blocks[-1].append(_numbers(path, line, " ".join(words).replace(",", " ").split(), 2))
        elif inside == "VAR_LIST_BEGIN":
            axes[-1] += _numbers(path, line, words, 1)
        elif inside:
            start, stop, count = _numbers(path, line, words[1:], 3)
            axes[-1] += np.linspace(start, stop, int(np.clip(count, 0, len(lines)))).tolist()
    if len(axes) != len(variables) or not axes:
        raise InputError(f"{path} does not list its frequencies", "save it with them, or as Touchstone")
    if inside or len(blocks) != len(traces) or any(len(block) != np.prod(list(map(len, axes))) for block in blocks):
        raise InputError(f"{path} is cut short, or has other data than its header announces", _AGAIN)
    headings = ["Freq [Hz]" if name.upper().startswith("FREQ") else name for name, *_ in variables]
    # Beside S there may be the ports' impedances and propagation constants.
    kept = [at for at, (name, _) in enumerate(traces) if name.upper().startswith("S")] or list(range(len(traces)))
    traces, blocks = [traces[at] for at in kept], [blocks[at] for at in kept]
    for name, form in traces:
        if form not in _CITI_PARTS:
            raise InputError(f"{path}: {name} has the format {form}", f"save it as {', '.join(_CITI_PARTS)}")
        headings += [part.format("S11" if name.upper() == "S" else name) for part in _CITI_PARTS[form]]
    rows = zip(itertools.product(*axes), *blocks, strict=True)
    return "\n".join(["\t".join(headings), *("\t".join(f"{v:.15g}" for part in row for v in part) for row in rows)])


def with_plain_headings(text: str, path: Path) -> str:
    """The text with plain headings, if it is CITI or a CSV of Anritsu, LibreVNA or Siglent; else the text unchanged."""
    if re.search(r"^!PARAMETER:", text, re.MULTILINE | re.IGNORECASE):
        return _anritsu(text)
    if re.match(r"Frequency,(?:[^,\n]+_[A-Z][^,\n]*,)+\r?\n", text):  # LibreVNA ends each line with a comma
        return _librevna(text)
    if (
        re.search(r'^"?Frequency"?[,;\t] *"?Formatted Data', text, re.MULTILINE | re.IGNORECASE)
        and "meas type" in text.lower()
    ):
        return _siglent(text)
    if not re.search(r"^\s*CITIFILE\b", text, re.MULTILINE | re.IGNORECASE):
        return text
    packages: list[list[tuple[int, list[str]]]] = [[]]
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip().upper().startswith("CITIFILE"):
            packages.append([])
        elif line.strip() and not line.lstrip().startswith(("#", "!")):
            packages[-1].append((number, line.split()))
    # An analyser may save its memory trace and its error terms too, each in a package of its own.
    names = [
        next((" ".join(words[1:]).upper() for _, words in one if words[0].upper() == "NAME"), "") for one in packages
    ]
    data = [one for one, name in zip(packages[1:], names[1:], strict=True) if not re.search("MEMORY|CAL_SET|RAW", name)]
    return "\n".join(_citi_package(path, one) for one in data or packages[1:])
