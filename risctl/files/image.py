"""Images: the register contents of a bench's boards."""

import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, model_validator

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, some, table
from risctl.errors import InputError, located
from risctl.files.code_arrays import check_codes
from risctl.maps.layout import Layout, Placed
from risctl.parsing.arrays import finite_array, named_parts
from risctl.parsing.documents import ComplexNumbers, Finite, Numbers, Stored, complex_section
from risctl.parsing.schema import validate
from risctl.parsing.text import PathLike, read_json, write_json
from sim.analysis.measured_channel import MeasuredChannel
from sim.basics import Array
from sim.model.hardware import Coded, Codes
from sim.rates import ObjectiveName

FORMAT = "risctl-image/1"
_AGAIN = "compile the image again for this bench"
_ADAPT = "adapt the image again with `risctl measure --rates IMAGE --adapt`"


@dataclass(frozen=True)
class BoardImage:
    """One board's registers, and the identity of the map that gives them meaning."""

    map_id: str
    digest: str
    registers: bytes = field(repr=False)
    center_hz: float | None = field(default=None, compare=False)
    """The centre frequency for which the codes were chosen, if that is known."""

    @classmethod
    def of(cls, layout: Layout, registers: bytes, center_hz: float | None = None) -> "BoardImage":
        return cls(layout.map_id, layout.digest, registers, center_hz)

    def section(self) -> dict[str, Any]:
        lines = [self.registers[start : start + 32].hex() for start in range(0, len(self.registers), 32)]
        return {
            "map": {"id": self.map_id, "digest": self.digest},
            "crc32": f"{zlib.crc32(self.registers):08x}",
            "registers": lines,
            **({} if self.center_hz is None else {"center_hz": self.center_hz}),
        }

    def checked(self, layout: Layout, where: str) -> bytes:
        if self.map_id != layout.map_id:
            raise InputError(
                f"{where} was made for another map or size ({self.map_id}) than the bench's ({layout.map_id})",
                _AGAIN,
            )
        if self.digest != layout.digest:
            raise InputError(
                f"{where} was made for another version of the map {layout.map.name}, whose codes meant other values",
                _AGAIN,
            )
        if len(self.registers) != layout.size:
            raise InputError(f"{where} has {len(self.registers)} bytes of registers, not {layout.size}", _AGAIN)
        return self.registers


@dataclass(frozen=True, eq=False)
class AdaptedOn:
    """A measured `channel` over √noise, and a `mark` of the bench and the registers with which it was measured."""

    mark: str
    channel: MeasuredChannel

    def section(self) -> dict[str, Any]:
        return {"mark": self.mark, "gain": complex_section(self.channel.gain), "variance": self.channel.variance}


@dataclass(frozen=True, eq=False, repr=False)
class Image(Shown):
    """Registers by board. A compiled image also holds its precoder, and the settings of arrays without a board."""

    boards: Mapping[str, BoardImage]
    precoder: Array | None = field(default=None, repr=False)
    ideal: Mapping[str, Any] = field(default_factory=dict, repr=False)
    path: Path | None = None
    objective: ObjectiveName | None = None
    """The objective for which the image was compiled, if that is known."""
    adapted_on: AdaptedOn | None = field(default=None, repr=False)

    def _mark(self, bench: Bench) -> str:
        return hashlib.sha256(b"".join([bench.digest().encode(), *self.for_bench(bench).values()])).hexdigest()[:16]

    def adapted(self, bench: Bench, precoder: Array, channel: MeasuredChannel) -> "Image":
        """The image with a precoder that was solved on a channel, which was measured on this bench with its codes."""
        return replace(self, precoder=precoder, adapted_on=AdaptedOn(self._mark(bench), channel))

    def measured_channel(self, bench: Bench) -> MeasuredChannel | None:
        """The channel that the precoder was adapted on, unless the codes, the bench or its calibration have changed."""
        if self.adapted_on is None or self.precoder is None or self.adapted_on.mark != self._mark(bench):
            return None
        channel, shape = self.adapted_on.channel, (bench.scene.band.subcarriers, len(bench.users))
        if channel.gain.shape != (*shape, bench.scene.bs.rf_chains) or channel.variance.shape != shape[1:]:
            raise InputError(f"{self.path}: adapted_on has not one value for each subcarrier, user and chain", _ADAPT)
        return channel

    def _brief(self) -> str:
        return some(f"{name} {len(data)} bytes" for name, data in self.registers.items())

    def tables(self) -> list[Summary]:
        rows = ([name, b.map_id, len(b.registers), f"{zlib.crc32(b.registers):08x}"] for name, b in self.boards.items())
        return [table("Image", ["board", "map id", "bytes", "CRC-32"], rows)]

    def codes(self, bench: Bench) -> dict[str, dict[str, Array]]:
        """The image's codes as `codes[board][field][row][col]`, seen from the front. `make_image` is the inverse.

        A code is the index of a value in its field's list, from 0, even where the map writes other bits for that value.
        """
        self.for_bench(bench)
        for name in bench.mounts:
            self.unpacked(bench, name)  # its errors name the file
        return {
            name: {
                placed.field.name: mount.layout.codes_in(self.registers[name], placed).reshape(placed.shape)
                for placed in (*mount.layout.controls, *mount.layout.followers)
            }
            for name, mount in bench.mounts.items()
        }

    @classmethod
    def of(cls, bench: Bench, registers: Mapping[str, bytes], aimed: bool = False) -> "Image":
        """An image of these registers. `aimed` says that their codes were chosen for this bench's centre frequency."""
        center_hz = bench.scene.band.center_hz if aimed else None
        return cls(
            {name: BoardImage.of(bench.mounts[name].layout, data, center_hz) for name, data in registers.items()}
        )

    @property
    def registers(self) -> dict[str, bytes]:
        """Each board's bytes, by its name."""
        return {name: board.registers for name, board in self.boards.items()}

    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {
            "format": FORMAT,
            "boards": {name: b.section() for name, b in self.boards.items()},
        }
        if self.objective:
            document["objective"] = self.objective
        if self.ideal:
            document["ideal"] = dict(self.ideal)
        if self.precoder is not None:
            document["precoder"] = complex_section(self.precoder)
        if self.adapted_on:
            document["adapted_on"] = self.adapted_on.section()
        return document

    def save(self, path: PathLike) -> None:
        write_json(path, self.document())

    def where(self, name: str) -> str:
        return f"{self.path or 'the image'}: boards.{name}"

    def for_bench(self, bench: Bench) -> dict[str, bytes]:
        """Each board's registers, after checking that the image is for exactly the bench's boards and maps."""
        bench.need_boards()
        for name in (*self.boards, *bench.mounts):
            if name not in self.boards or name not in bench.mounts:
                problem = (
                    f"is not a board of {bench.path}"
                    if name in self.boards
                    else f"is missing, but {bench.path} has that board"
                )
                raise InputError(f"{self.where(name)} {problem}", _AGAIN)
        return {name: self.boards[name].checked(mount.layout, self.where(name)) for name, mount in bench.mounts.items()}

    def unpacked(self, bench: Bench, name: str) -> Codes:
        """The codes that this image gives one board. It needs no calibration."""
        with located(self.where(name)):
            return bench.mounts[name].layout.unpack(self.boards[name].registers)

    def coded(self, bench: Bench, name: str) -> Coded:
        """One board's hardware with the codes that this image gives it, from which its response is computed."""
        return Coded(bench.hardware(name), self.unpacked(bench, name))


def _from_hex(lines: Any) -> bytes:
    try:
        return bytes.fromhex("".join(lines))
    except (TypeError, ValueError):
        raise InputError("it is not a list of hexadecimal lines", _AGAIN) from None


class _MapTable(Stored):
    id: str
    digest: str


class BoardTable(Stored):
    """A `BoardImage` as a file has it."""

    map: _MapTable
    registers: Annotated[bytes, BeforeValidator(_from_hex)]
    crc32: str | None = None
    center_hz: Finite | None = None

    @model_validator(mode="after")
    def _check_crc(self) -> Self:
        if self.crc32 is not None and self.crc32.lower() != f"{zlib.crc32(self.registers):08x}":
            hint = f"{_AGAIN}, or remove crc32 if you edited them on purpose"
            raise InputError("its registers do not match their crc32", hint)
        return self

    def board(self) -> BoardImage:
        return BoardImage(self.map.id, self.map.digest, self.registers, self.center_hz)


class _AdaptedOnTable(Stored):
    mark: str
    gain: ComplexNumbers
    variance: Numbers

    def adapted_on(self) -> AdaptedOn:
        return AdaptedOn(self.mark, MeasuredChannel(self.gain, abs(self.variance).reshape(-1)))


class ImageFile(Stored):
    format: str = FORMAT
    objective: ObjectiveName | None = None
    boards: dict[str, BoardTable]
    ideal: dict[str, Any] = Field(default_factory=dict)
    precoder: ComplexNumbers | None = None
    adapted_on: _AdaptedOnTable | None = None

    def image(self, path: Path) -> Image:
        boards = {name: table.board() for name, table in self.boards.items()}
        adapted_on = self.adapted_on.adapted_on() if self.adapted_on else None
        return Image(boards, self.precoder, self.ideal, path, self.objective, adapted_on)


def load_image(path: PathLike) -> Image:
    """Read an image file. It is checked against a bench when it is used."""
    return validate(ImageFile, read_json(Path(path), FORMAT), path).image(Path(path))


def _checked_codes(values: Any, where: str, placed: Placed) -> Array:
    check_codes(codes := finite_array(values, where, float, placed.shape), placed, where)
    return codes.astype(int).ravel()


def make_image(bench: Bench, codes: Mapping[str, Mapping[str, ArrayLike]]) -> Image:
    """An image from your own codes, given for every board and field as `Image.codes` gives them.

    Fields of the other polarisation may be left out, and then get the same beam.
    """
    bench.need_boards()
    registers = {}
    for name, fields in named_parts(codes, "codes", bench.boards, bench.boards).items():
        layout = bench.mounts[name].layout
        names = [placed.field.name for placed in layout.controls]
        every = {placed.field.name: placed for placed in (*layout.controls, *layout.followers)}
        given = named_parts(fields, f"codes[{name!r}]", list(every), names)
        checked = {n: _checked_codes(values, f"codes[{name!r}][{n!r}]", every[n]) for n, values in given.items()}
        registers[name] = layout.pack(tuple(checked.pop(n) for n in names), checked)
    return Image.of(bench, {name: registers[name] for name in bench.boards}, aimed=True)
