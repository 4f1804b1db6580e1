"""The pydantic base of users' TOML files, and its errors in plain words."""

import re
import typing
import unicodedata
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from drivers.errors import redacted
from drivers.links.transport import LineSettings, SpiSettings
from risctl.errors import InputError, suggest
from risctl.parsing.units import quantity, whole

M = TypeVar("M", bound="Table")


def unit_of(kind: str) -> BeforeValidator:
    return BeforeValidator(lambda value: quantity(value, kind))


def _name(value: object) -> str:
    text = str(value).strip() if type(value) in (str, int) else ""
    if not (0 < len(text) <= 200 and re.sub(r"[\xa0\u200c\u200d\u202f\u3000]", " ", text).isprintable()):
        raise InputError(f"{value!r} is not a name", "write one line of text in quotes, of up to 200 characters")
    return text


def _word(value: object) -> object:
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


def listed(value: Any) -> Any:
    """A list of the one table, where a TOML file has [table] in place of [[table]]. Any other value is unchanged."""
    return [value] if isinstance(value, dict) else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _pin_or_none(value: object) -> object:
    """TOML has no null, so `false` takes back a pin that the map names."""
    return None if value is False else value


def _pair(value: object) -> object:
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d+)\s*[x×X]\s*(\d+)\s*", value)):
        return match.groups()
    return value


def _radio_frequency(value: float) -> float:
    if not 1e6 <= value <= 1e15:
        raise InputError(
            f"{value:g} Hz is no radio frequency; a number without a unit is in Hz",
            f'write its unit, as in "{value:g} GHz"',
        )
    return value


Word = BeforeValidator(_word)
Listed = BeforeValidator(listed)
Name = Annotated[str, BeforeValidator(_name)]
Whole = Annotated[int, BeforeValidator(whole), Field(ge=0)]
Count = Annotated[int, BeforeValidator(whole), Field(ge=1)]
Shape = Annotated[tuple[Count, Count], BeforeValidator(_pair)]
Number = Annotated[float, unit_of("number")]
Length = Annotated[float, unit_of("length"), Field(ge=-1e9, le=1e9)]
Seconds = Annotated[float, unit_of("time"), Field(ge=0, le=3600)]
Decibels = Annotated[float, unit_of("level"), Field(ge=-300, le=300)]
Share = Annotated[float, unit_of("share"), Field(ge=0, le=1)]
RadioFrequency = Annotated[float, unit_of("frequency"), AfterValidator(_radio_frequency)]
Pitch = Annotated[
    tuple[Annotated[Length, Field(gt=0)], Annotated[Length, Field(gt=0)]],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value, value)),
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    first_index: ClassVar[int] = 1
    """The number that error messages give to a list's first entry."""

    def over(self, other: Self) -> Self:
        """The other table, with the keys that this one gives in their place, in inner tables too."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        for key, value in given.items():
            if isinstance(value, Table) and getattr(other, key) is not None:
                given[key] = value.over(getattr(other, key))
        return other.model_copy(update=given)


Pin = Annotated[Whole, Field(le=1023)]


class SpiTable(Table):
    """How a board hangs on an SPI bus (docs/spi.md)."""

    mode: Annotated[Whole, Field(le=3)] = 0
    speed: Annotated[float, unit_of("frequency"), Field(ge=1e3, le=1e9)] = SpiSettings.speed_hz
    bit_order: Annotated[Literal["msb", "lsb"], Word] = "msb"
    chip_select: Annotated[list[Pin], BeforeValidator(_as_list), Field(min_length=1)] | None = None
    select_pins: list[Pin] = Field(default_factory=list)
    latch: Annotated[Pin | None, BeforeValidator(_pin_or_none)] = None
    reset: Annotated[Pin | None, BeforeValidator(_pin_or_none)] = None
    enable: Annotated[Pin | None, BeforeValidator(_pin_or_none)] = None
    active_low: list[Annotated[Literal["latch", "reset", "enable"], Word]] = ["reset", "enable"]
    gpio_chip: Name | None = None
    miso: bool = True

    def settings(self) -> SpiSettings:
        selects = self.chip_select or [0]
        return SpiSettings(
            self.mode,
            self.speed,
            self.bit_order == "lsb",
            selects[0] if len(selects) == 1 else tuple(selects),
            tuple(self.select_pins),
            self.latch,
            self.reset,
            self.enable,
            frozenset(self.active_low),
            self.gpio_chip,
            self.miso,
        )


class PortTable(Table):
    """The settings of a board's port, such as its baud rate. A map gives them, and a bench file may override them."""

    baud: Annotated[Count, Field(le=10**9)] = LineSettings.baud
    data_bits: Literal[7, 8] = 8
    parity: Annotated[Literal["none", "even", "odd"], Word] = "none"
    stop_bits: Annotated[Number, Field(ge=1, le=2, multiple_of=0.5)] = 1
    flow: Annotated[Literal["none", "rtscts", "xonxoff"], Word] = "none"
    dtr: bool = True
    rts: bool = True
    timeout: Annotated[Seconds, Field(gt=0)] = LineSettings.timeout_s
    connect_timeout: Seconds = LineSettings.connect_s
    visa_library: str = ""
    boot_wait: Seconds = 0.0
    reply_port: Annotated[Count, Field(le=65535)] | None = None
    gpib_address: Annotated[Whole, Field(le=30)] | None = None
    one_command: bool = False
    spi: SpiTable | None = None

    def line(self) -> LineSettings:
        values = self.model_dump(exclude={"spi"})
        return LineSettings(
            timeout_s=values.pop("timeout"),
            connect_s=values.pop("connect_timeout"),
            boot_s=values.pop("boot_wait"),
            spi=self.spi.settings() if self.spi else None,
            **values,
        )


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)


def _unknown_key_hint(model: type[Table], location: tuple[int | str, ...]) -> str:
    root, key = model, str(location[-1])
    for step in location[:-1]:
        if isinstance(step, str) and step in model.model_fields:
            model = next(_tables_in(model.model_fields[step].annotation), model)
    hint = suggest(key, model.model_fields)
    homes = [
        name for name, f in root.model_fields.items() for table in _tables_in(f.annotation) if key in table.model_fields
    ]
    return f"{key!r} belongs under [{homes[0]}]" if homes and hint.startswith("choose") else hint


def _place(document: Any, location: tuple[int | str, ...], first: int) -> str:
    """An error's place in a document, such as `surface[ris2].elements`. Unnamed entries count from `first`."""
    text = ""
    for step in location:
        if isinstance(step, int) and isinstance(document, dict):
            continue  # one [table] where [[tables]] may stand
        if isinstance(step, int):
            document = document[step] if isinstance(document, list | tuple) and step < len(document) else None
            text += f"[{document.get('name', step + first) if isinstance(document, dict) else step + first}]"
        else:
            document = document.get(step) if isinstance(document, dict) else None
            text += f".{step}"
    return text.lstrip(".")


def validate(model: type[M], document: Any, source: object) -> M:
    """The document as an instance of `model`, or an `InputError` that says in plain words what is wrong.

    An unknown key is reported before other errors, because a misspelt key also leaves a key missing.
    """
    try:
        return model.model_validate(document)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    location, context = error["loc"], error.get("ctx", {})
    where = f"{source}: {_place(document, location, model.first_index)}" if location else str(source)
    if isinstance(context.get("error"), InputError):
        raise context["error"].at(where)
    if error["type"] == "extra_forbidden":
        raise InputError(f"{where} is not a known key", _unknown_key_hint(model, location))
    if error["type"] == "missing":
        raise InputError(
            f"{where} is missing",
            "add it; `risctl init` writes an example" if "bench" in model.__module__ else "add it",
        )
    if error["type"] == "finite_number":
        raise InputError(f"{where} is NaN or infinite", "give finite numbers")
    if error["type"] == "float_type":
        raise InputError(f"{where} is {error['input']!r:.60}", "write a number, without quotes")
    if error["type"] == "literal_error":
        raise InputError(f"{where} is {error['input']!r}", f"write {context['expected']}")
    demand = re.sub(r"^\w+ should", "it should", error["msg"]).replace(" after validation", "").replace("tuple", "list")
    raise InputError(
        f"{where} is {redacted(str(error['input']))[:60]}", re.sub(r"dictionary or instance of \w+", "table", demand)
    )
