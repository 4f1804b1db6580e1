"""The rates that users were measured to get, beside the prediction: as tables, as a plot and as a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from risctl.display import Summary
from risctl.files.image import Image
from risctl.parsing.documents import complex_section
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike
from risctl.planning.results import Rates, limits_tables, rates_table
from risctl.planning.subcarriers import UNUSED_DB
from risctl.report.plots import Curves
from sim.basics import Array

_MOST_PANELS = 12
"""More panels than this do not fit on a page. The table of `write_table` has every user."""


@dataclass(frozen=True, eq=False)
class SubcarrierSinr:
    """One user's SINR on each subcarrier (M,) in dB: as `measured`, its `uncertainty`, and as `predicted`."""

    measured: Array
    uncertainty: Array
    predicted: Array


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredRates(Rates):
    """The rates that `image` gives on the measured `channel`, which is S21 as read, [subcarrier][user][chain].

    `uncertainty` and `sinr_uncertainty_db` are the rms errors of `user_rates` and `sinr_db` that the scatter of the
    readings leaves. `predicted` is what the bench's model promised for the image that was given. If its precoder was
    adapted, `image` has the new one, and `before` has the rates that were measured with the old one.
    `readings` counts the sweeps.
    """

    image: Image
    predicted: Rates
    channel: Array
    frequencies_hz: Array
    sinr_uncertainty_db: dict[str, float]
    subcarrier_sinr_db: dict[str, SubcarrierSinr]
    readings: int
    before: "MeasuredRates | None" = None
    notes: list[str] = field(default_factory=list)

    @property
    def predicted_rates(self) -> dict[str, float]:
        return self.predicted.user_rates

    def details(self) -> dict[str, object]:
        """What it has beyond any other rates, for JSON. The channel has the real and imaginary parts `re` and `im`."""
        own = (
            "predicted_rates",
            "sinr_uncertainty_db",
            "subcarrier_sinr_db",
            "frequencies_hz",
            "readings",
        )
        keys = {key: getattr(self, key) for key in own}
        return keys | {"channel": complex_section(self.channel), "image": self.image.document()}

    def _columns(self) -> Mapping[str, Rates]:
        if self.before is None:
            return {"predicted": self.predicted, "measured": self}
        return {"predicted": self.predicted, "measured": self.before, "adapted": self}

    def tables(self) -> list[Summary]:
        columns = self._columns()
        summary = rates_table(columns)
        rows = [list(row) for row in summary.rows]
        at = next(number for number, heading in enumerate(summary.header) if "SINR" in heading)
        for row, sinr_db in zip(rows, [*self.sinr_uncertainty_db.values(), 0], strict=True):
            row[at] += f" ± {sinr_db:.1f}" * bool(row[at])
        notes = [*summary.notes, *self.notes]
        return [replace(summary, rows=rows, notes=notes), *limits_tables(columns)]

    def curves(self) -> list[Curves]:
        """A panel for each user. A subcarrier that carries nothing for the user is left out."""
        panels, name = [], "adapted" if self.before else "measured"
        for user, sinr in list(self.subcarrier_sinr_db.items())[:_MOST_PANELS]:
            lines = {"predicted": sinr.predicted}
            margins = {name: 2 * sinr.uncertainty}
            if self.before:
                lines["measured"] = self.before.subcarrier_sinr_db[user].measured
                margins["measured"] = 2 * self.before.subcarrier_sinr_db[user].uncertainty
            lines[name] = sinr.measured
            used = {key: np.where(line > UNUSED_DB, line, np.nan) for key, line in lines.items()}
            panels.append(Curves(user, "frequency (GHz)", "SINR (dB)", self.frequencies_hz / 1e9, used, margins))
        return panels

    def write_table(self, path: PathLike) -> None:
        """Writes a CSV with a row for each user and subcarrier, which has the SINR and each chain's S21."""
        header = ["user", "frequency_hz", "sinr_db", "uncertainty_db", "predicted_sinr_db"]
        header += [f"chain{chain}_{part}" for chain in range(self.channel.shape[2]) for part in ("re", "im")]
        rows = []
        for number, (user, sinr) in enumerate(self.subcarrier_sinr_db.items()):
            parts = np.ascontiguousarray(self.channel[:, number]).view(float)
            columns = np.column_stack([self.frequencies_hz, sinr.measured, sinr.uncertainty, sinr.predicted, parts])
            rows += [[user, *row] for row in columns.tolist()]
        write_csv(path, header, rows)
