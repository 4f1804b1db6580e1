"""Codebooks: one surface's registers for each direction of a grid."""

from collections.abc import Sequence
from itertools import repeat

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.files.codebook import Codebook, Entry
from risctl.files.image import BoardImage
from risctl.planning.aiming import Aimer, SideName, direction_grid
from risctl.progress import Progress

MAX_ENTRIES = 100_000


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
    boards = (BoardImage.of(layout, data, bench.scene.band.center_hz) for data in registers)
    entries = map(Entry, *grid.T.tolist(), gains_db.round(3).tolist(), boards, repeat(aimer.mount.name))
    return Codebook(aimer.mount.name, side, list(entries))
