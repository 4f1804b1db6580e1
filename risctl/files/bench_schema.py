"""The tables and keys of a bench file (docs/bench.md)."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from risctl.errors import InputError
from risctl.parsing.schema import (
    Count,
    Decibels,
    Length,
    Listed,
    Name,
    Number,
    Pitch,
    PortTable,
    RadioFrequency,
    Seconds,
    Shape,
    Share,
    Table,
    Whole,
    Word,
    unit_of,
)
from risctl.parsing.units import quantity, split_quantity, stated_angle
from sim.rates import ObjectiveName

MAX_ELEMENTS = 512 * 512


def _at_most(limit: int, what: str) -> AfterValidator:
    def check(value: Any) -> Any:
        size = value if isinstance(value, int) else value[0] * value[1] if isinstance(value, tuple) else len(value)
        if size > limit:
            raise InputError(
                f"{size:,} {what} are past the limit of {limit:,}",
                "use fewer; docs/bench.md lists the limits",
            )
        return value

    return AfterValidator(check)


def _power(value: object) -> float:
    watts = quantity(value, "power")
    if not 1e-30 <= watts <= 1e9:
        raise InputError(
            f"{value!r} is no usable power; a number without a unit is in W",
            'write its unit, as in "-85 dBm"',
        )
    return watts


def _bandwidth(value: object) -> float:
    hertz = quantity(value, "frequency")
    if 0 < hertz < 1e3 and not split_quantity(value)[1]:
        raise InputError(f"{hertz:g} has no unit, so it would be in Hz", f'write its unit, as in "{hertz:g} MHz"')
    return hertz


def _direction(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    if not 1e-9 <= max(map(abs, vector)) <= 1e9:
        raise InputError(f"{list(vector)} is no direction", "give a vector that is not zero, such as [0, -1, 0]")
    return vector


def _one_query(text: str) -> str:
    if not re.fullmatch(r"[ -:<-~]*\?[ -:<-~]*", text):
        raise InputError(f"{text!r} is not one SCPI query", 'write one, such as "READ?"')
    return text


def _parameter(text: str) -> str:
    if not re.fullmatch(r"S(\d\d|\d\d\d\d|\d\d?_\d\d?)", text.strip().upper(), re.ASCII):
        raise InputError(f"{text!r} is not an S-parameter", 'write one like "S21"')
    return text.strip().upper()


def _dbi(value: object) -> float:
    number, unit = split_quantity(value)
    if unit.lower() not in ("dbi", "db"):
        problem = f"{unit!r} is not a unit of gain" if unit else f"{number:g} may be in dBi or a ratio"
        raise InputError(problem, 'write the gain in dBi, as in "15 dBi"')
    return number


def _loss(value: object) -> float:
    if (decibels := quantity(value, "level")) < 0:
        raise InputError(f"{value} would be a gain", f'write a loss as a positive number: "{-decibels:g} dB"')
    return decibels


Point = tuple[Length, Length, Length]
Direction = Annotated[tuple[Number, Number, Number], AfterValidator(_direction)]
Power = Annotated[float, BeforeValidator(_power)]


Gain = Annotated[float, BeforeValidator(_dbi), Field(ge=-100, le=80)]


class AntennaKeys(Table):
    gain: Gain | None = None
    toward: Point | None = None
    pattern: str | None = None


class BandTable(Table):
    center: RadioFrequency
    bandwidth: Annotated[float, BeforeValidator(_bandwidth), Field(ge=0)]
    subcarriers: Annotated[Count, _at_most(16384, "subcarriers")]

    @model_validator(mode="after")
    def _above_zero(self) -> "BandTable":
        if self.bandwidth >= 2 * self.center:
            raise InputError(
                "the bandwidth reaches down to 0 Hz",
                "make bandwidth less than twice center; check their units",
            )
        return self


class LinkTable(Table):
    power: Power
    noise: Power
    absorption: Annotated[float, unit_of("absorption"), Field(ge=0)] = 0.0
    wavefront: Annotated[Literal["planar", "spherical"], Word] = "planar"
    channel: Any = None


class BoardKeys(Table):
    """How one board is reached."""

    address: Annotated[str, AfterValidator(str.strip)] | None = None
    serial: Name | None = None
    node: Whole | None = None
    port: PortTable = Field(default_factory=PortTable)
    options: dict[str, Any] = Field(default_factory=dict)


def _quarter_turns(value: object) -> int:
    degrees = round(math.degrees(quantity(value, "angle", "deg")), 6)
    if degrees % 90:
        raise InputError(f"{value} is no multiple of 90°", "give 0, 90, 180 or 270, clockwise as seen from the front")
    return int(degrees % 360)


class TileTable(BoardKeys):
    rotation: Annotated[int, BeforeValidator(_quarter_turns)] = 0


def _rectangle(rows: list[list[TileTable]]) -> list[list[TileTable]]:
    if len({len(row) for row in rows}) != 1 or not 0 < len(rows) * len(rows[0]) <= 256:
        raise InputError(
            "it is no rectangle of 1 to 256 tiles", 'give rows of equal length, such as [["COM3", "COM4"]]'
        )
    return rows


TileEntry = Annotated[TileTable, BeforeValidator(lambda value: {"address": value} if isinstance(value, str) else value)]


class ArrayTable(BoardKeys):
    position: Point
    board: str | None = None


class BsTable(ArrayTable, AntennaKeys):
    axis: Direction = (1.0, 0.0, 0.0)
    antennas: Annotated[Count, _at_most(8192, "antennas")] = 1
    rf_chains: Annotated[Count, _at_most(64, "chains")] = 1
    delays_per_chain: Count | None = None


class SurfaceTable(ArrayTable):
    name: Name
    normal: Direction
    up: Direction = (0.0, 0.0, 1.0)
    elements: Annotated[Shape, _at_most(MAX_ELEMENTS, "elements")]
    subsurfaces: Shape | None = None
    pitch: Pitch | None = None
    feed: Annotated[Literal["element", "combined"], Word] = "element"
    element: Annotated[Literal["isotropic", "aperture"], Word] = "isotropic"
    tiles: Annotated[list[list[TileEntry]], AfterValidator(_rectangle)] | None = None


class UserTable(AntennaKeys):
    name: Name
    position: Point
    weight: Annotated[Number, Field(ge=0, le=1e9)] = 1.0
    direct: Annotated[float, BeforeValidator(_loss), Field(le=400)] | None = None
    uncertainty: Annotated[Length, Field(ge=0)] = 0.0


class InstrumentTable(Table):
    """What measures the link from one chain to the place of one user."""

    kind: Annotated[Literal["analyser", "analyzer", "pna", "zna", "zva", "znb", "power"], Word] = "analyser"
    address: Annotated[str, AfterValidator(str.strip)] | None = None
    user: Name | None = None
    surface: Name | None = None
    chain: Whole = 0
    parameter: Annotated[str, AfterValidator(_parameter)] = "S21"
    if_bandwidth: Annotated[float, unit_of("frequency"), Field(ge=1)] = 1e3
    query: Annotated[str, AfterValidator(_one_query)] = "READ?"
    unit: Annotated[Literal["dbm", "w"], Word] = "dbm"
    settle: Seconds = 0.0
    sweep_timeout: Seconds = 10.0
    port: PortTable = Field(default_factory=PortTable)

    @property
    def dialect(self) -> str | None:
        return "pna" if self.kind == "pna" else "zna" if self.kind.startswith("z") else None


class VirtualTable(Table):
    """The hidden flaws of the virtual bench. Only the mock instrument reads them."""

    seed: Whole = 0
    phase_error: Annotated[float, BeforeValidator(stated_angle), Field(ge=0)] = 0.0
    gain_error: Annotated[Decibels, Field(ge=0, le=40)] = 0.0
    delay_error: Annotated[float, unit_of("time"), Field(ge=0, le=1e-6)] = 0.0
    dead: Share = 0.0
    misplacement: Annotated[Length, Field(ge=0)] = 0.0
    leakage: Decibels | None = None
    snr: Decibels | None = None


class BenchFile(Table):
    format: Literal["risctl-bench/1"] = "risctl-bench/1"
    objective: Annotated[ObjectiveName, Word] = "sum-rate"
    calibration: str | None = None
    band: BandTable
    link: LinkTable
    bs: BsTable
    surface: Annotated[list[SurfaceTable], Listed, Field(min_length=1), _at_most(32, "surfaces")]
    user: Annotated[list[UserTable], Listed, Field(min_length=1), _at_most(64, "users")]
    instrument: InstrumentTable | None = None
    turntable: InstrumentTable | None = None
    virtual: VirtualTable = Field(default_factory=VirtualTable)
