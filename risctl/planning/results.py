"""The results that carry rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from risctl.display import Shown, Summary, decimals, some
from risctl.files.image import Image
from risctl.files.settings import Settings
from sim.basics import Array, decibels
from sim.channel.sight import reachable
from sim.rates import ObjectiveName, signal_and_clutter, user_rates
from sim.scene import Scene

_STARVED = 1e-4
"""A rate under this share of the best user's counts as none."""


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Shown):
    """Rates in bit/s/Hz, summed over the subcarriers."""

    sum_rate: float
    user_rates: dict[str, float]
    unserved: dict[str, str]
    """The reason for each user left at 0."""
    received_dbm: dict[str, float]
    """The power of each user's own stream, over all subcarriers."""
    snr_db: dict[str, float]
    """That power over the noise of all subcarriers."""

    def _brief(self) -> str:
        return f"{self.sum_rate:.4g} bit/s/Hz ({some(f'{user} {rate:.4g}' for user, rate in self.user_rates.items())})"

    def _columns(self) -> Mapping[str, "Rates"]:
        return {"rate": self}

    def tables(self) -> list[Summary]:
        return [rates_table(self._columns())]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Rates):
    power_w: float
    """All that the base station radiates."""


@dataclass(frozen=True, eq=False, repr=False)
class Design(Rates):
    settings: Settings
    iterations: int
    seconds: float

    def _columns(self) -> Mapping[str, Rates]:
        return {"ideal": self}


@dataclass(frozen=True, eq=False, repr=False)
class Compiled(Rates):
    """An image, the rates that its decoded bytes give, and the `ideal` rates before rounding."""

    image: Image
    ideal: Rates

    @property
    def ideal_sum_rate(self) -> float:
        return self.ideal.sum_rate

    def _columns(self) -> Mapping[str, Rates]:
        return {"ideal": self.ideal, "decoded": self}


class RateFields(TypedDict):
    sum_rate: float
    user_rates: dict[str, float]
    unserved: dict[str, str]
    received_dbm: dict[str, float]
    snr_db: dict[str, float]


def _why_unserved(scene: Scene, user: int, objective: ObjectiveName | None) -> str:
    if not scene.users[user].weight:
        return "its weight is 0"
    if not reachable(scene)[user]:
        facing = scene.reach[:, user].any()
        return "no signal gets to it; check `toward`, or the channel" if facing else "no board radiates toward its side"
    if objective == "sum-rate":
        return "the sum rate is highest with all power on other users; --objective max-min serves everyone"
    return "no stream reaches it with these settings"


def rate_fields(scene: Scene, gain: Array, precoder: Array, objective: ObjectiveName | None = None) -> RateFields:
    """The fields of `Rates`, for an effective channel's `gain` and a precoder."""
    rates, names = user_rates(gain, precoder), [user.name for user in scene.users]
    snr_db = decibels(np.sqrt(signal_and_clutter(gain @ precoder)[0].mean(0)))
    noise_dbm = 10 * np.log10(scene.noise_w * scene.band.subcarriers) + 30
    starved = np.flatnonzero(rates <= _STARVED * rates.max())
    return RateFields(
        sum_rate=float(rates.sum()),
        user_rates=dict(zip(names, rates.tolist(), strict=True)),
        received_dbm=dict(zip(names, (snr_db + noise_dbm).tolist(), strict=True)),
        snr_db=dict(zip(names, snr_db.tolist(), strict=True)),
        unserved={scene.users[k].name: _why_unserved(scene, int(k), objective) for k in starved},
    )


def rates_table(columns: Mapping[str, Rates], reasons: Rates | None = None) -> Summary:
    """A column of rates for each result; then the levels and the unserved users of `reasons`, or of the last."""
    results = list(columns.values())
    digits = decimals(max(r.sum_rate for r in results))
    rows = [[user, *(f"{r.user_rates[user]:.{digits}f}" for r in results)] for user in results[0].user_rates]
    last = reasons or results[-1]
    unserved = last.unserved
    for row, user in zip(rows, last.user_rates, strict=True):
        row += ["", ""] if user in unserved else [f"{last.received_dbm[user]:.1f}", f"{last.snr_db[user]:.1f}"]
    rows.append(["sum", *(f"{r.sum_rate:.{digits}f}" for r in results), "", ""])
    notes = [
        f"Rate 0 for {', '.join(u for u in unserved if unserved[u] == why)}: {why}."
        for why in dict.fromkeys(unserved.values())
    ]
    return Summary("Rates (bit/s/Hz)", ["user", *columns, "received (dBm)", "SNR (dB)"], rows, notes)
