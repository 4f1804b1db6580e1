"""Codebooks: one surface's registers for each direction of a grid."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from risctl.display import Shown, Summary, table
from risctl.errors import InputError, check_option
from risctl.files.bench import Bench
from risctl.files.image import BoardImage, Image
from risctl.parsing.arrays import numbers, section
from risctl.parsing.text import PathLike, read_json, write_json
from risctl.planning.steer import Side, aim, point_toward
from risctl.progress import Progress, tracked

FORMAT = "risctl-codebook/1"
MAX_ENTRIES = 100_000
_NUMBERS = ("azimuth_deg", "elevation_deg", "gain_db")


@dataclass(frozen=True)
class Entry:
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
        entries = [asdict(entry) | {"board": entry.board.section()} for entry in self.entries]
        write_json(path, {"format": FORMAT, "surface": self.surface, "side": self.side, "entries": entries})

    def for_bench(self, bench: Bench) -> list[bytes]:
        """Every entry's registers, once all are known to be valid for the bench's board."""
        layout, registers = bench.mount(self.surface, surfaces_only=True).layout, []
        for number, entry in enumerate(self.entries):
            registers.append(entry.board.checked(layout, f"{self.path or 'the codebook'}: entries[{number}]"))
            Image({self.surface: entry.board}, path=self.path).coded(bench, self.surface)
        return registers


def codebook(
    bench: Bench,
    azimuths_deg: Sequence[float],
    elevations_deg: Sequence[float] = (0.0,),
    *,
    surface: str | None = None,
    side: Side = "reflect",
    distance_m: float | None = None,
    allow_clipping: bool = False,
    progress: Progress | None = None,
) -> Codebook:
    """Beams from the base station to a grid of directions, azimuth running fastest; far field without a distance."""
    check_option("side", side, Side)
    mount = bench.mount(surface, surfaces_only=True)
    if not 0 < len(azimuths_deg) * len(elevations_deg) <= MAX_ENTRIES:
        raise InputError(
            f"the grid has {len(azimuths_deg) * len(elevations_deg):,} directions",
            f"give from 1 to {MAX_ENTRIES:,}",
        )
    frame, near = bench.scene.surfaces[mount.surface_index], () if distance_m is None else (distance_m,)
    grid = [
        (float(a), float(e), point_toward(frame, (a, e, *near), side)) for e in elevations_deg for a in azimuths_deg
    ]
    entries = []
    for azimuth, elevation, point in tracked(grid, progress):
        registers, gain_db = aim(bench, mount, point, allow_clipping)
        entries.append(Entry(azimuth, elevation, round(gain_db, 3), BoardImage.of(mount.layout, registers)))
    return Codebook(mount.name, side, entries)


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
