"""Codebook files: one surface's registers for each direction of a grid."""

from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, table
from risctl.errors import located
from risctl.files.image import BoardImage, BoardTable
from risctl.parsing.documents import Finite, Stored
from risctl.parsing.schema import Name, validate
from risctl.parsing.text import PathLike, read_json, write_json

FORMAT = "risctl-codebook/1"
_NUMBERS = ("azimuth_deg", "elevation_deg", "gain_db")


class _EntryTable(Stored):
    azimuth_deg: Finite
    elevation_deg: Finite
    gain_db: Finite
    board: BoardTable


class _CodebookFile(Stored):
    format: str
    surface: Name
    side: str
    entries: list[_EntryTable] = Field(min_length=1)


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
            with located(f"{self.path or 'the codebook'}: entries[{number}]"):
                layout.unpack(registers[-1])
        return registers


def load_codebook(path: PathLike) -> Codebook:
    """Read a codebook file. It is checked against a bench when it is used."""
    file = validate(_CodebookFile, read_json(Path(path), FORMAT), path)
    entries = [Entry(e.azimuth_deg, e.elevation_deg, e.gain_db, e.board.board(), file.surface) for e in file.entries]
    return Codebook(file.surface, file.side, entries, Path(path))
