"""Codebook files: one surface's registers for each direction of a grid."""

from dataclasses import dataclass, field
from pathlib import Path

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, table
from risctl.errors import InputError
from risctl.files.image import BoardImage
from risctl.parsing.arrays import numbers, section
from risctl.parsing.text import PathLike, read_json, write_json

FORMAT = "risctl-codebook/1"
_NUMBERS = ("azimuth_deg", "elevation_deg", "gain_db")


@dataclass(frozen=True)
class Entry:
    """One beam. `board.registers` has its bytes, and `gain_db` is relative to a lossless array in perfect focus."""

    azimuth_deg: float
    elevation_deg: float
    gain_db: float
    board: BoardImage
    surface: str = field(default="", repr=False, compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class Codebook(Shown):
    surface: str
    side: str
    entries: list[Entry]
    path: Path | None = None

    def _brief(self) -> str:
        return f"{len(self.entries)} beams on {self.surface}, {self.side} side"

    def tables(self) -> list[Summary]:
        rows = ([f"{e.azimuth_deg:g}", f"{e.elevation_deg:g}", f"{e.gain_db:.2f}"] for e in self.entries)
        return [table(f"Beams on {self.surface}", ["azimuth (°)", "elevation (°)", "gain (dB)"], rows)]

    def save(self, path: PathLike) -> None:
        entries = [{key: getattr(e, key) for key in _NUMBERS} | {"board": e.board.section()} for e in self.entries]
        write_json(path, {"format": FORMAT, "surface": self.surface, "side": self.side, "entries": entries})

    def for_bench(self, bench: Bench) -> list[bytes]:
        """Every entry's registers, after checking that all of them are valid for the bench's board."""
        layout, registers = bench.mount(self.surface, surfaces_only=True).layout, []
        for number, entry in enumerate(self.entries):
            registers.append(entry.board.checked(layout, f"{self.path or 'the codebook'}: entries[{number}]"))
            try:
                layout.unpack(registers[-1])
            except InputError as error:
                raise error.at(f"{self.path or 'the codebook'}: entries[{number}]") from None
        return registers


def load_codebook(path: PathLike) -> Codebook:
    """Read a codebook file. It is checked against a bench when it is used."""
    document, keys, entries = read_json(Path(path), FORMAT), ("format", "surface", "side", "entries"), []
    try:
        if not isinstance(section(document, "the file", keys, keys)["entries"], list) or not document["entries"]:
            raise InputError("entries is not a list of directions", "make the codebook again")
        for number, value in enumerate(document["entries"]):
            where = f"entries[{number}]"
            table = section(value, where, (*_NUMBERS, "board"), (*_NUMBERS, "board"))
            azimuth, elevation, gain = (float(numbers(table[key], f"{where}.{key}", ())) for key in _NUMBERS)
            board = BoardImage.parse(table["board"], f"{where}.board")
            entries.append(Entry(azimuth, elevation, gain, board, str(document["surface"])))
    except InputError as error:
        raise error.at(path) from None
    return Codebook(str(document["surface"]), str(document["side"]), entries, Path(path))
