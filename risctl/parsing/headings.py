"""What a column's heading says, whichever tool wrote it: a frequency, a part of an S-parameter, or something else."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from risctl.parsing.tables import heading_key

Part: TypeAlias = Literal["frequency", "real", "imaginary", "db", "linear", "magnitude", "angle", "derived", "other"]
"""What a column holds. A `derived` column, such as an impedance, is ignored; an `other` one may name the states."""
Variation: TypeAlias = tuple[tuple[str, str], ...]
"""A point of a solver's sweep: (name, value) for each variable, with the value as it was written."""

_PORT = r"(?:Z(?:max|min)|\d+)(?:\(\d+\))?"
_PARAMETER = re.compile(
    rf"(?<![A-Za-z])St?(?:[(\[]\s*([^(),]+?)\s*,\s*([^(),]+?)\s*[)\]]|_?({_PORT})[,_]({_PORT})|_?(\d)(\d)(?!\d))",
    re.IGNORECASE,
)
_COMPONENT = re.compile(r"S-parameter\b(.*?)\b(\d\d) component", re.IGNORECASE)
_VARIATION = re.compile(r"(\$?\w+)\s*=\s*'?([^';,)}\s]+)'?")
_AT_FREQUENCY = re.compile(r"\bf(?:req(?:uency)?)?\s*=\s*'?([\d.]+(?:e[-+]?\d+)?\s*[kmgt]?hz)'?", re.IGNORECASE)
_DERIVED = re.compile(
    r"(?<![a-z])([zy](o|0|in|t|\d\d)?\s*([()]|<-|$)|[zy]\d,?\d|mem\d|v?swr|ohms?\b)|imped|admit|group.?del|\|\s*\^?2",
    re.IGNORECASE,
)
"""Matches the heading of a quantity that is computed from an S-parameter, or of an analyser's memory trace."""
_FREQUENCY_UNITS = ("hz", "khz", "mhz", "ghz", "thz")
_WORDS: tuple[tuple[Part, str], ...] = (
    ("angle", "c?ang(le)?|phase|pha?|arg|uphase|m?deg(rees?)?|m?rad(ians?)?"),
    ("real", "re|real"),
    ("imaginary", "im|imag(inary)?"),
    ("db", "db|logm(ag)?|mlog|log|loss"),
    ("linear", "lin(ear|mag)?|mlin|abs|m?u"),
    ("magnitude", "mag(nitude)?|gain|amplitude|amp"),
)
_OF_A_VALUE = "phase|arg|re|real|im|imag.*|mag.*|gain|amp.*|abs|db|angle|logm.*|linm.*|loss"
_BESIDE_A_VALUE = {"ideal", "nominal", "target", "expected", "err", "error", "std", "deviation", "ripple", "scatter"}
_OWN_KEY = re.compile(r"(reflect_|transmit_)?((mag|magnitude|gain|amplitude)_db|(phase|angle)_(deg|degrees|rad))")
"""Matches the headings of risctl's own state table."""


@dataclass(frozen=True)
class Heading:
    """What one column's heading says.

    `parameter` is an S-parameter such as "S21", a side such as "REFLECT", or "". `variation` names the state, where
    each state has columns of its own. The column's values are in `unit` once they are multiplied by `scale`. A `loss`
    may be written with either sign. `frequency` is set where the column is for one frequency only.
    """

    text: str
    part: Part
    parameter: str = ""
    unit: str = ""
    variation: Variation = ()
    scale: float = 1.0
    loss: bool = False
    frequency: str = ""


def parameter_name(first: str, second: str) -> str:
    return f"S{first}{second}" if len(first + second) == 2 else f"S({first},{second})".upper()


def is_transmission(parameter: str) -> bool:
    """Whether a parameter, as `parameter_name` gives it, leads from one port to another."""
    ports = parameter[2:-1].split(",") if "," in parameter else parameter[1:]
    return parameter == "TRANSMIT" or (parameter.startswith("S") and len(set(ports)) > 1)


def canonical_parameter(text: str) -> str:
    found = _PARAMETER.fullmatch(text.strip())
    return parameter_name(*filter(None, found.groups())) if found else text.strip().upper()


def variation_in(text: str) -> Variation:
    return tuple(_VARIATION.findall(text))


def without_variation(text: str) -> str:
    return _VARIATION.sub(" ", text)


def _part(text: str, words: list[str], parameter: str) -> Part:
    part = next((part for part, pattern in _WORDS if any(re.fullmatch(pattern, word) for word in words)), None)
    if (part == "magnitude" and re.search(r"mag\s*[(:]|\(mag\)", text, re.IGNORECASE)) or (not part and "|" in text):
        part = "linear"
    # A column such as `ideal_phase_deg` looks like a measured value, and is none.
    if _BESIDE_A_VALUE.intersection(words):
        return "other"
    if parameter:
        return part or "derived"
    # A sweep variable may be in degrees or dB too, as an angle of incidence or a power is.
    is_value = any(re.fullmatch(_OF_A_VALUE, word) for word in words[:2])
    return part if part and is_value and words[0] not in ("theta", "phi", "scan", "incidence", "power") else "other"


def read_heading(text: str) -> Heading:
    """What a column's heading says. If the heading names several units, the last one counts.

    A unit that stands in a row of its own must already have been appended to `text`.
    """
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    at_frequency = _AT_FREQUENCY.search(text)
    plain = _COMPONENT.sub(r"S\2 \1", _AT_FREQUENCY.sub(" ", text))
    named = _PARAMETER.search(plain)
    rest = _VARIATION.sub(" ", plain.replace(named[0], " ") if named else plain)
    rest += " deg" * bool(re.search(r"180\s*/\s*pi", rest))  # COMSOL still calls that radians
    words = re.findall(r"[a-z]+", rest.lower().replace("°", " deg ").replace("∠", " ang "))
    unit = next((word for word in words if word in _FREQUENCY_UNITS), "")
    if not named and words and (words[0].startswith(("freq", "stimulus")) or (unit and words[0] in ("f", unit))):
        return Heading(text, "frequency", unit=unit)
    side = next((word[:7] for word in words if word.startswith(("reflect", "transm"))), "")
    parameter = parameter_name(*filter(None, named.groups())) if named else side.upper().replace("TRANSMI", "TRANSMIT")
    part = _part(plain, words, parameter)
    if plain.startswith("Ref.Imp") or (part != "other" and _DERIVED.search(_VARIATION.sub(" ", plain))):
        part = "derived"
    if part in ("other", "derived"):
        return Heading(text, part)
    units = [word for word in words if re.fullmatch("m?(deg|rad).*" if part == "angle" else "m?u", word)] or [""]
    scale = 1e-3 if units[-1].startswith("m") else 2.0 if "db10" in rest.lower() else 1.0
    unit = units[-1].removeprefix("m")[:3] if part == "angle" else ""
    frequency = at_frequency[1] if at_frequency else ""
    is_loss = any(re.fullmatch("loss|att(en.*)?", word) for word in words)
    return Heading(text, part, parameter, unit, variation_in(plain), scale, is_loss, frequency)


def _with_its_phase(loss: Heading, headings: list[Heading]) -> Heading:
    """A return loss or an insertion loss as the magnitude of the phase that it suits, or `derived` if it suits none."""
    is_return = "return" in loss.text.lower()
    if not loss.loss or loss.parameter or not (is_return or "insertion" in loss.text.lower()):
        return loss
    phases = [heading for heading in headings if heading.part == "angle"]
    is_two_port = any("insertion" in heading.text.lower() for heading in headings)
    for phase in phases:
        is_through = is_transmission(phase.parameter) if phase.parameter else is_two_port
        if is_through != is_return:
            return replace(loss, parameter=phase.parameter)
    return Heading(loss.text, "derived") if phases else loss


def _own_only(headings: list[Heading]) -> list[Heading]:
    """In a table with risctl's own columns for magnitude and phase, any other column of values is `derived`.

    Where it has only one of the two, a second column for the same, such as `phase_note`, is `other`.
    """
    own = [heading for heading in headings if _OWN_KEY.fullmatch(heading_key(heading.text))]
    if {heading.part for heading in own} != {"db", "angle"}:
        given = {(heading.part, heading.parameter) for heading in own}
        return [Heading(h.text, "other") if h not in own and (h.part, h.parameter) in given else h for h in headings]
    return [h if h in own or h.part in ("frequency", "other") else Heading(h.text, "derived") for h in headings]


def read_headings(texts: list[str]) -> list[Heading]:
    """What a table's headings say. Those are marked `other` that their neighbours show to be sweep variables.

    Examples are `angle` before the columns that name an S-parameter, and `freq_scale` beside `f [GHz]`.
    """
    headings = list(map(read_heading, texts))
    headings = _own_only([_with_its_phase(heading, headings) for heading in headings])
    named = [at for at, heading in enumerate(headings) if heading.parameter]
    first = named[0] if len(named) > 1 else 0
    has_unit = any(heading.part == "frequency" and heading.unit for heading in headings)

    def is_variable(at: int, heading: Heading) -> bool:
        if heading.part == "frequency":
            return has_unit and not heading.unit
        return at < first and heading.part != "derived"

    return [Heading(h.text, "other") if is_variable(at, h) else h for at, h in enumerate(headings)]
