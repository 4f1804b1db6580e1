"""Codebooks: one surface's registers for each direction of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, table
from risctl.errors import InputError
from risctl.files.image import BoardImage
from risctl.parsing.arrays import numbers, section
from risctl.parsing.text import PathLike, read_json, write_json
from risctl.planning.aiming import Aimer, SideName, direction_grid
from risctl.progress import Progress

FORMAT = "risctl-codebook/1"
MAX_ENTRIES = 100_000
_NUMBERS = ("azimuth_deg", "elevation_deg", "gain_db")


@dataclass(frozen=True)
class Entry:
    """One beam. `board.registers` has its bytes, and `gain_db` is relative to a lossless array in perfect focus."""

    azimuth_deg: float
    elevation_deg: float
    gain_db: float
    board: BoardImage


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
        entries = [vars(entry) | {"board": entry.board.section()} for entry in self.entries]
        write_json(path, {"format": FORMAT, "surface": self.surface, "side": self.side, "entries": entries})

    def for_bench(self, bench: Bench) -> list[bytes]:
        """Every entry's registers, once all are known to be valid for the bench's board."""
        layout, registers = bench.mount(self.surface, surfaces_only=True).layout, []
        for number, entry in enumerate(self.entries):
            registers.append(entry.board.checked(layout, f"{self.path or 'the codebook'}: entries[{number}]"))
            try:
                layout.unpack(registers[-1])
            except InputError as error:
                raise error.at(f"{self.path or 'the codebook'}: entries[{number}]") from None
        return registers


def codebook(
    bench: Bench,
    azimuths_deg: Sequence[float],
    elevations_deg: Sequence[float] = (0.0,),
    *,
    surface: str | None = None,
    side: SideName = "reflect",
    distance_m: float | None = None,
    allow_clipping: bool = False,
    progress: Progress | None = None,
    widths_deg: tuple[float, float] = (0.0, 0.0),
) -> Codebook:
    """Beams from the base station to a grid of directions, azimuth running fastest; far field without a distance.

    `widths_deg`, in azimuth and elevation, makes wide beams.
    """
    aimer = Aimer(bench, surface, side, allow_clipping)
    if not 0 < len(azimuths_deg) * len(elevations_deg) <= MAX_ENTRIES:
        message = f"the grid has {len(azimuths_deg) * len(elevations_deg):,} directions"
        raise InputError(message, f"give from 1 to {MAX_ENTRIES:,}")
    if not all(0 <= width <= 180 for width in widths_deg):
        raise InputError(f"{list(widths_deg)} are no widths of a beam", "give 0 to 180°, in azimuth and in elevation")
    grid, layout = direction_grid(azimuths_deg, elevations_deg), aimer.mount.layout
    registers, gains_db = aimer.toward(grid, distance_m, aimer.bend(widths_deg) if any(widths_deg) else 0.0, progress)
    boards = (BoardImage.of(layout, data) for data in registers)
    return Codebook(aimer.mount.name, side, list(map(Entry, *grid.T.tolist(), gains_db.round(3).tolist(), boards)))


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
            entries.append(Entry(azimuth, elevation, gain, BoardImage.parse(table["board"], f"{where}.board")))
    except InputError as error:
        raise error.at(path) from None
    return Codebook(str(document["surface"]), str(document["side"]), entries, Path(path))
