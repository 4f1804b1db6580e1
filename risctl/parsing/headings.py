"""What a column's heading says, whichever tool wrote it: a frequency, a part of an S-parameter, or something else."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, TypeAlias

Part: TypeAlias = Literal["frequency", "real", "imaginary", "db", "linear", "magnitude", "angle", "other"]

_PORT = r"(?:Z(?:max|min)|\d+)(?:\(\d+\))?"
_PARAMETER = re.compile(
    rf"(?<![A-Za-z])St?(?:[(\[]\s*([^(),]+?)\s*,\s*([^(),]+?)\s*[)\]]|_?({_PORT})[,_]({_PORT})|_?(\d)(\d)(?!\d))",
    re.IGNORECASE,
)
_VARIATION = re.compile(r"(\$?\w+)\s*=\s*'?([^';,)}\s]+)'?")
_FREQUENCY_UNITS = ("hz", "khz", "mhz", "ghz", "thz")
_WORDS: tuple[tuple[Part, str], ...] = (
    ("angle", "c?ang(le)?|phase|pha?|arg|uphase|deg(rees?)?|rad(ians?)?"),
    ("real", "re|real"),
    ("imaginary", "im|imag(inary)?"),
    ("db", "db(20)?|logm(ag)?|mlog|log"),
    ("linear", "lin(ear|mag)?|mlin|abs|u"),
    ("magnitude", "mag(nitude)?|gain|amplitude|amp"),
)


@dataclass(frozen=True)
class Heading:
    """`parameter` is such as S21, reflect or "". `variation` names the state, where each has columns of its own."""

    text: str
    part: Part
    parameter: str = ""
    unit: str = ""
    variation: str = ""


def parameter_name(first: str, second: str) -> str:
    return f"S{first}{second}" if len(first + second) == 2 else f"S({first},{second})".upper()


def canonical_parameter(text: str) -> str:
    found = _PARAMETER.fullmatch(text.strip())
    return parameter_name(*filter(None, found.groups())) if found else text.strip().upper()


def variation_in(text: str) -> str:
    return " ".join(f"{name}={value}" for name, value in _VARIATION.findall(text))


def read_heading(text: str) -> Heading:
    """A unit from a row of its own is simply added to the text."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    named = _PARAMETER.search(text)
    rest = _VARIATION.sub(" ", text.replace(named[0], " ") if named else text)
    words = re.findall(r"[a-z]+\d*", rest.lower().replace("°", " deg ").replace("∠", " ang "))
    unit = next((word for word in words if word in _FREQUENCY_UNITS), "")
    if not named and words and (words[0].startswith(("freq", "stimulus")) or (unit and words[0] in ("f", unit))):
        return Heading(text, "frequency", unit=unit)
    side = next((word[:7] for word in words if word.startswith(("reflect", "transm"))), "")
    parameter = parameter_name(*filter(None, named.groups())) if named else side.upper().replace("TRANSMI", "TRANSMIT")
    part = next((part for part, pattern in _WORDS if any(re.fullmatch(pattern, word) for word in words)), None)
    if (part == "magnitude" and re.search(r"mag\s*[(:]|\(mag\)", text, re.IGNORECASE)) or (
        part is None and "|" in text
    ):
        part = "linear"
    # A sweep variable may be in degrees or dB too, as an angle of incidence or a power is.
    says_what = parameter or any(
        re.fullmatch("phase|arg|re|real|im|imag.*|mag.*|gain|amp.*|abs|db|angle", w) for w in words[:2]
    )
    if part is None or not says_what or (not parameter and words[0] in ("theta", "phi", "scan", "incidence", "power")):
        return Heading(text, "other")
    if part == "angle":
        unit = (
            "rad"
            if any(w.startswith("rad") for w in words)
            else "deg"
            if any(w.startswith("deg") for w in words)
            else ""
        )
    return Heading(text, part, parameter, unit if part == "angle" else "", variation_in(text))
