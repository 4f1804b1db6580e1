"""The tables and keys of a bench file (docs/bench.md)."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.errors import ConfigError
from drivers.instruments.stream import endpoint
from risctl.errors import InputError, check_choice
from risctl.maps.load import shipped_folder
from risctl.maps.schema import Fault, LayoutTable, Polarisation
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
from risctl.parsing.text import read_toml
from risctl.parsing.units import quantity, split_quantity, stated_angle
from sim.rates import ObjectiveName

MAX_ELEMENTS = 512 * 512
IQ = "iq"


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


def _stated_power(value: object) -> float:
    if not split_quantity(value)[1]:
        raise InputError(f"{value} may be in dBm or in W", f'write its unit, as in "{value} dBm"')
    return _power(value)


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


def _loss_if_known(value: object) -> float | None:
    return None if value is None or str(value).strip().lower() == "unknown" else _loss(value)


def _one_line(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise InputError(f"{text!r} is not one line of ASCII", "give several commands as a list")
    return text


def _degrees(value: object) -> float:
    return round(math.degrees(quantity(value, "angle", "deg")), 9)


Line = Annotated[str, AfterValidator(_one_line)]
_Lines = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Degrees = Annotated[float, BeforeValidator(_degrees)]
Point = tuple[Length, Length, Length]
Direction = Annotated[tuple[Number, Number, Number], AfterValidator(_direction)]
Power = Annotated[float, BeforeValidator(_power)]


Gain = Annotated[float, BeforeValidator(_dbi), Field(ge=-100, le=80)]


class AntennaKeys(Table):
    gain: Gain | None = None
    toward: Point | None = None
    pattern: str | None = None
    boresight: Literal["+x", "-x", "+y", "-y", "+z", "-z", "x", "y", "z"] | None = None
    roll: Annotated[float, BeforeValidator(stated_angle)] = 0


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
    wavefront: Annotated[Literal["planar", "spherical"], Word] = "spherical"
    channel: Any = None
    polarisation: Polarisation = "v"


class BoardKeys(Table):
    """How one board is reached."""

    address: Annotated[str, AfterValidator(str.strip)] | None = None
    serial: Name | None = None
    node: Whole | None = None
    port: PortTable = Field(default_factory=PortTable)
    options: dict[str, Any] = Field(default_factory=dict)


def _quarter_turns(value: object) -> int:
    degrees = round(_degrees(value), 6)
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
    element: Annotated[Literal["isotropic", "aperture"], Word] = "aperture"
    tiles: Annotated[list[list[TileEntry]], AfterValidator(_rectangle)] | None = None


class UserTable(AntennaKeys):
    name: Name
    position: Point
    weight: Annotated[Number, Field(ge=0, le=1e9)] = 1.0
    direct: Annotated[float, BeforeValidator(_loss), Field(le=400)] | None = None
    uncertainty: Annotated[Length, Field(ge=0)] = 0.0
    limit: Power | None = None


class SwitchTable(Table):
    """An RF switch. `select` has, for each chain, the command or commands that connect it to the instrument's user.

    By default `settle` covers a mechanical switch, which takes up to 25 ms to move.
    """

    address: Annotated[str, AfterValidator(str.strip)]
    select: Annotated[tuple[Annotated[tuple[Line, ...], _Lines, Field(min_length=1)], ...], _Lines]
    ack: Line = ""
    settle: Seconds = 0.03
    terminator: Literal["\n", "\r", "\r\n"] = "\n"
    port: PortTable = Field(default_factory=PortTable)


class InstrumentTable(Table):
    """What measures the link to the place of one user: from one `chain`, or through its ports or a switch from all."""

    kind: str = "analyser"
    address: Annotated[str, AfterValidator(str.strip)] | None = None
    user: Name | None = None
    surface: Name | None = None
    chain: Whole = 0
    parameter: Annotated[tuple[Annotated[str, AfterValidator(_parameter)], ...], _Lines, Field(min_length=1)] = ("S21",)
    switch: SwitchTable | None = None
    loss: Annotated[Annotated[float, Field(le=200)] | None, BeforeValidator(_loss_if_known)] = 0.0
    if_bandwidth: Annotated[float, unit_of("frequency"), Field(ge=1)] = 1e3
    query: Annotated[str, AfterValidator(_one_query)] = "READ?"
    unit: Annotated[Literal["dbm", "w"], Word] = "dbm"
    setup: Annotated[tuple[Line, ...], _Lines] = ()
    settle: Seconds = 0.0
    sweep_timeout: Seconds = 10.0
    port: PortTable = Field(default_factory=PortTable)
    check_lag: bool = True
    sample_rate: Annotated[float, unit_of("frequency"), Field(ge=1)] | None = None
    samples: Annotated[Count, Field(ge=16, le=1 << 24)] = 4096
    tone: Annotated[float, unit_of("frequency")] | None = None
    tone_width: Annotated[float, unit_of("frequency"), Field(ge=0)] = 0.0

    @property
    def reaches_every_chain(self) -> bool:
        return len(self.parameter) > 1 or self.switch is not None

    @property
    def loss_db(self) -> float | None:
        """The loss in its own cables. It is None if readings have no absolute level, as by default an SDR's."""
        return None if self.is_stream and "loss" not in self.model_fields_set else self.loss

    def parameter_of(self, chain: int) -> str:
        return self.parameter[chain if len(self.parameter) > 1 else 0]

    @property
    def own_parameter(self) -> str:
        """The S-parameter of the table's own `chain`."""
        return self.parameter_of(self.chain)

    @property
    def is_stream(self) -> bool:
        return self.kind.strip().lower() == IQ

    @model_validator(mode="after")
    def _stream_keys(self) -> "InstrumentTable":
        given = self.model_fields_set & {"sample_rate", "samples", "tone", "tone_width"}
        if not self.is_stream and (given or (self.address or "").lower().startswith("zmq:")):
            raise InputError(f"{min(given, default='a zmq:// address')} is for a stream of samples", 'set kind = "iq"')
        if self.is_stream and self.address not in (None, "mock"):
            try:
                endpoint(str(self.address))
            except ConfigError as error:
                raise InputError(str(error), error.hint) from None
        if self.tone is not None and not abs(self.tone) < (self.sample_rate or 0) / 2:
            raise InputError("`tone` is not within half of `sample_rate`", "give both; the tone counts from the centre")
        return self

    @property
    def own_query(self) -> str | None:
        """The query for a power reading, if the bench has another than the usual one."""
        return None if self.query.upper() == "READ?" else self.query


class GeneratorTable(Table):
    """What sends the tone that a receiver of power reads. `limit` is the most that it may be set to."""

    kind: str = "generator"
    address: Annotated[str, AfterValidator(str.strip)]
    limit: Annotated[float, BeforeValidator(_stated_power)]
    setup: Annotated[tuple[Line, ...], _Lines] = ()
    port: PortTable = Field(default_factory=PortTable)


class TurntableTable(Table):
    """What turns a surface about its `up`. A positive angle moves the receiver toward a larger azimuth."""

    address: Annotated[str, AfterValidator(str.strip)] | None = None
    kind: str = ""
    limits: tuple[Degrees, Degrees]
    reply: Annotated[tuple[Line, ...], _Lines] = ()
    offset: Degrees = 0.0
    idle: Line = ""
    faults: Annotated[tuple[Line, ...], _Lines] = ()
    bare: Annotated[tuple[Line, ...], _Lines] = ()
    held: Line = ""
    release: Annotated[str, Field(pattern=r"^[\x00-\x7f]*$")] = ""
    origin: Line = ""
    absolute: Line = ""
    home: Line = "HOM"
    poll: Seconds = 0.02
    park: Annotated[Degrees | None, BeforeValidator(lambda value: None if value is False else value)] = 0.0
    travel: tuple[Number, Number] | None = None
    move: Line = "GOTO {angle:.3f}"
    position: Line = ""
    ack: Line = ""
    stop: Line = ""
    setup: Annotated[tuple[Line, ...], _Lines] = ()
    terminator: Literal["\n", "\r", "\r\n"] = "\n"
    steps_per_degree: Number = 1.0
    tolerance: Annotated[Degrees, Field(gt=0)] = 0.2
    timeout: Annotated[Seconds, Field(gt=0)] = 60.0
    settle: Seconds = 0.0
    carries_feed: bool = True
    port: PortTable = Field(default_factory=PortTable)

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, keys: Any) -> Any:
        if not (isinstance(keys, dict) and keys.get("kind")):
            return keys
        presets = {path.stem: path for path in (shipped_folder() / "turntables").glob("*.toml")}
        check_choice("kind", name := str(keys["kind"]).strip().lower(), sorted(presets))
        preset = read_toml(presets[name])
        return preset | keys | ({"port": preset["port"] | keys["port"]} if isinstance(keys.get("port"), dict) else {})

    @model_validator(mode="after")
    def _usable(self) -> "TurntableTable":
        if self.release and not (self.held and self.position and self.idle):
            raise InputError("`release` would never be sent", "also give `position`, `idle` and `held`")
        if any(reply.count("{angle}") != 1 for reply in (*self.reply, self.origin or "{angle}")):
            raise InputError(
                "`reply` or `origin` does not say where the angle stands", 'put {angle} in it once, as in "AZ={angle}"'
            )
        ends = sorted((limit + self.offset) * self.steps_per_degree for limit in self.limits)
        if self.travel and not self.travel[0] <= ends[0] <= ends[1] <= self.travel[1]:
            message = "its limits need positions from {:g} to {:g}, but it has {:g} to {:g}".format(*ends, *self.travel)
            raise InputError(message, "give an `offset`, such as 180, or narrower limits")
        if self.limits[0] >= self.limits[1] or not self.steps_per_degree:
            raise InputError("its limits do not rise, or steps_per_degree is 0", "write limits = [-90, 90]")
        if self.address not in (None, "mock") and (
            "move" not in self.model_fields_set or not (self.position or self.settle)
        ):
            hint = "give `move`, and either a `position` query or a `settle` time that covers the longest move"
            raise InputError("it does not say how to move, or when a move is over", hint)
        return self


class WallTable(Table):
    point: Point
    normal: Direction
    loss: Annotated[float, BeforeValidator(_loss)] = 6.0


class VirtualTable(Table):
    """The hidden flaws of the virtual bench. Only the mock instrument reads them."""

    seed: Whole = 0
    phase_error: Annotated[float, BeforeValidator(stated_angle), Field(ge=0)] = 0.0
    gain_error: Annotated[Decibels, Field(ge=0, le=40)] = 0.0
    delay_error: Annotated[float, unit_of("time"), Field(ge=0, le=1e-6)] = 0.0
    chain_delay: Annotated[float, unit_of("time"), Field(ge=0, le=1e-6)] = 0.0
    chain_gain: Annotated[Decibels, Field(ge=0, le=40)] = 0.0
    dead: Share = 0.0
    delay_step_error: Annotated[float, unit_of("share"), Field(gt=-1, le=1)] = 0.0
    delay_bit_error: Share = 0.0
    delay_loss: Annotated[float, BeforeValidator(_loss), Field(le=100)] = 0.0
    state_error: Annotated[float, BeforeValidator(stated_angle), Field(ge=0)] = 0.0
    split_phase: Annotated[float, BeforeValidator(stated_angle)] = 0.0
    coupling: Annotated[Decibels, Field(le=-6)] | None = None
    coupling_phase: Annotated[float, BeforeValidator(stated_angle)] = 0.0
    misplacement: Annotated[Length, Field(ge=0)] = 0.0
    leakage: Decibels | None = None
    snr: Decibels | None = None
    walls: Annotated[list[WallTable], Listed, _at_most(12, "walls")] = Field(default_factory=list)
    drift: Annotated[float, BeforeValidator(stated_angle)] = 0.0
    wiring: LayoutTable | None = None
    faults: Annotated[list[Fault], Listed, _at_most(1024, "faults")] = Field(default_factory=list)
    offset: Point = (0.0, 0.0, 0.0)
    velocity: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    reading_time: Annotated[Seconds, Field(gt=0)] = 0.01


class BenchFile(Table):
    format: Literal["risctl-bench/1"] = "risctl-bench/1"
    objective: Annotated[ObjectiveName, Word] = "sum-rate"
    calibration: str | None = None
    logbook: str | None = None
    band: BandTable
    link: LinkTable
    bs: BsTable
    surface: Annotated[list[SurfaceTable], Listed, Field(min_length=1), _at_most(32, "surfaces")]
    user: Annotated[list[UserTable], Listed, Field(min_length=1), _at_most(64, "users")]
    instrument: Annotated[list[InstrumentTable], Listed, _at_most(16, "instruments")] = Field(default_factory=list)
    generator: GeneratorTable | None = None
    turntable: TurntableTable | None = None
    virtual: VirtualTable = Field(default_factory=VirtualTable)
