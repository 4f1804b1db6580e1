"""What any pattern file comes down to: a level in each of some directions, perhaps at several frequencies."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from risctl.parsing.units import with_prefix
from sim.basics import Array

MANUAL = "docs/exports.md lists the layouts"
_FAR = 0.05


@dataclass(frozen=True, eq=False)
class Samples:
    """An antenna's gain in n directions, as read from a pattern file. Each array has the shape (n,).

    `first_deg` and `second_deg` are θ and φ; or, where `is_spherical` is false, azimuth and elevation from the
    boresight. `frequency_hz` is NaN where the file gives no frequency. If `gain_db` is only a shape and not in dBi,
    `doubt` says why. `variables` names whatever else the file sweeps.
    """

    first_deg: Array
    second_deg: Array
    gain_db: Array
    frequency_hz: Array
    is_spherical: bool = True
    doubt: str = ""
    notes: tuple[str, ...] = ()
    variables: tuple[str, ...] = field(default=())

    def noting(self, note: str) -> "Samples":
        return replace(self, notes=(*self.notes, note))

    def nearest(self, center_hz: float, path: Path) -> "Samples":
        """Only the samples at the frequency nearest to the band's centre, with a note if that is far from it."""
        known = np.unique(self.frequency_hz[~np.isnan(self.frequency_hz)])
        if not len(known):
            return self
        taken = float(known[np.abs(known - center_hz).argmin()])
        keys = ("first_deg", "second_deg", "gain_db", "frequency_hz")
        near = replace(self, **{key: getattr(self, key)[self.frequency_hz == taken] for key in keys})
        if (off := abs(taken / center_hz - 1)) <= _FAR:
            return near
        wanted = with_prefix(center_hz, "Hz")
        return near.noting(
            f"{path}: its nearest frequency, {with_prefix(taken, 'Hz')}, is {off:.0%} from the band's {wanted}"
        )


def power_db(ratio: Array) -> Array:
    return np.asarray(10 * np.log10(np.maximum(ratio, 1e-30)))
