"""The results that carry rates."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypedDict

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, decimals, figure, some, table
from risctl.files.image import Image
from risctl.files.settings import Settings
from risctl.parsing.units import with_prefix
from risctl.planning.link import Link, own_instrument
from sim.basics import Array, decibels, squared
from sim.channel.sight import reachable
from sim.rates import ObjectiveName, limit_excess, limits_over_noise, received_rates, signal_and_clutter
from sim.scene import Scene

_STARVED = 1e-4
"""A rate under this share of the best user's counts as none."""
_IDLE = 0.01
"""A user is not served on a subcarrier that gives it less than this share of the SINR of its best one."""


@dataclass(frozen=True)
class Limit:
    """All that arrives at a user over the band, and the most that may."""

    level_dbm: float
    limit_dbm: float
    met: bool


@dataclass(frozen=True)
class ErrorBars:
    """The rms error of each user's rate and of their sum, with `notes` on what they stand for. They may be empty."""

    by_user: Mapping[str, float] = field(default_factory=dict)
    of_sum: float = 0.0
    notes: Sequence[str] = ()

    @classmethod
    def independent(cls, by_user: Mapping[str, float], notes: Sequence[str]) -> "ErrorBars":
        return cls(by_user, math.hypot(*by_user.values()), notes)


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
    sinr_db: dict[str, float] = field(default_factory=dict, kw_only=True)
    """The SINR that would give the user's rate if it were the same on all subcarriers."""
    bit_rate: dict[str, float] = field(default_factory=dict, kw_only=True)
    """In bit/s."""
    s21_db: dict[str, float] = field(default_factory=dict, kw_only=True)
    """What a VNA would show from one chain: the mean power gain over the band."""
    s21_chain: dict[str, int] = field(default_factory=dict, kw_only=True)
    """That chain, if there are several: the one that the user's instrument reads, or without one the strongest."""
    mean_rates: dict[str, float] = field(default_factory=dict, kw_only=True)
    """Each user's rate as the mean over the subcarriers, which is its spectral efficiency in bit/s/Hz."""
    level_db: dict[str, float] = field(default_factory=dict, kw_only=True)
    """How far a calibration has measured the link to lie over the lossless model. It is in every level and rate."""
    at_model_level: list[str] = field(default_factory=list, kw_only=True)
    """The users whose rates rest on the model's level, because their receivers have no absolute one."""
    limits: dict[str, "Limit"] = field(default_factory=dict, kw_only=True)
    cable_db: dict[str, float] = field(default_factory=dict, kw_only=True)
    """What the instrument's own cables add. It is in `s21_db`, and in no other level or rate."""
    band_share: dict[str, float] = field(default_factory=dict, kw_only=True)
    """The share of the subcarriers on which each user is served."""
    find_error_bars: Callable[[], ErrorBars] = field(default=ErrorBars, kw_only=True)
    """It is called only if the errors are asked for, since a calibration's take time."""

    @cached_property
    def error_bars(self) -> ErrorBars:
        return self.find_error_bars()

    @property
    def uncertainty(self) -> dict[str, float]:
        """The rms error of each user's rate. It is empty for ideal settings, and for one chain with no calibration."""
        return dict(self.error_bars.by_user)

    def printed(self, digits: int) -> list[str]:
        """Each user's rate and then their sum, with the error where that is known."""
        rates = [f"{rate:.{digits}f}" for rate in (*self.user_rates.values(), self.sum_rate)]
        if not (bars := self.error_bars).by_user:
            return rates
        errors = *bars.by_user.values(), bars.of_sum
        return [f"{rate} ± {error:.{digits}f}" for rate, error in zip(rates, errors, strict=True)]

    @property
    def is_divided(self) -> bool:
        """Whether several users are served, and some of them on only a part of the band."""
        shares = [share for user, share in self.band_share.items() if user not in self.unserved]
        return len(shares) > 1 and min(shares) < 1

    @property
    def limits_met(self) -> bool:
        return all(limit.met for limit in self.limits.values())

    def _brief(self) -> str:
        error = f" ± {self.error_bars.of_sum:.2g}" if self.uncertainty else ""
        each = some(f"{user} {rate:.4g}" for user, rate in self.user_rates.items())
        return f"{self.sum_rate:.4g}{error} bit/s/Hz ({each})"

    def _columns(self) -> Mapping[str, "Rates"]:
        return {"rate": self}

    def tables(self) -> list[Summary]:
        return [
            rates_table(self._columns()),
            *limits_tables({"level" if key == "rate" else key: one for key, one in self._columns().items()}),
        ]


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


class LevelFields(TypedDict, total=False):
    s21_db: dict[str, float]
    s21_chain: dict[str, int]
    level_db: dict[str, float]
    cable_db: dict[str, float]
    at_model_level: list[str]
    find_error_bars: Callable[[], ErrorBars]


class RateFields(LevelFields):
    sum_rate: float
    user_rates: dict[str, float]
    mean_rates: dict[str, float]
    unserved: dict[str, str]
    received_dbm: dict[str, float]
    snr_db: dict[str, float]
    sinr_db: dict[str, float]
    bit_rate: dict[str, float]
    limits: dict[str, Limit]
    band_share: dict[str, float]


def is_starved(rates: Array) -> Array:
    """Which of the users' rates (K,) count as none."""
    return np.asarray(rates <= _STARVED * rates.max())


def why_unserved(scene: Scene, user: int, objective: ObjectiveName | None) -> str:
    if scene.users[user].limit_w:
        return "it has a limit"
    if not scene.users[user].weight:
        return "its weight is 0"
    if not reachable(scene)[user]:
        facing = scene.reach[:, user].any()
        return "no signal gets to it; check `toward`, or the channel" if facing else "no board radiates toward its side"
    if objective == "sum-rate":
        return "the sum rate is highest with all power on other users; --objective max-min serves everyone"
    return "no stream reaches it with these settings"


def limit_levels(scene: Scene, received: Array) -> dict[str, Limit]:
    """For each user with a limit, from what the users receive of each stream over √noise, (M, K, streams)."""
    excess, limits = limit_excess(received, limits_over_noise(scene)), {}
    for user, over in zip(scene.users, excess.tolist(), strict=True):
        if user.limit_w:
            limit_dbm = 10 * math.log10(user.limit_w) + 30
            limits[user.name] = Limit(
                max(limit_dbm + 10 * math.log10(over + 1e-300), -300), limit_dbm, over <= 1 + 2e-7
            )
    return limits


def received_fields(scene: Scene, received: Array, objective: ObjectiveName | None) -> RateFields:
    """The fields of `Rates` that follow from what each user receives of each stream over √noise, (M, K, streams)."""
    rates, names = received_rates(received), [user.name for user in scene.users]
    signal, clutter = signal_and_clutter(received)
    snr_db, sinr = decibels(np.sqrt(signal.mean(0))), signal / clutter
    noise_dbm = 10 * np.log10(scene.noise_w * scene.band.subcarriers) + 30
    starved = np.flatnonzero(is_starved(rates))
    each = rates / scene.band.subcarriers

    def by_name(values: Array) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    return RateFields(
        sinr_db=by_name(decibels(np.sqrt(np.expm1(each * np.log(2))))),
        bit_rate=by_name(each * scene.band.bandwidth_hz),
        limits=limit_levels(scene, received),
        band_share=by_name((sinr > _IDLE * sinr.max(0)).mean(0)),
        sum_rate=float(rates.sum()),
        user_rates=by_name(rates),
        mean_rates=by_name(each),
        received_dbm=by_name(snr_db + noise_dbm),
        snr_db=by_name(snr_db),
        unserved={scene.users[k].name: why_unserved(scene, int(k), objective) for k in starved},
    )


def with_s21(fields: RateFields, s21: Array, bench: Bench | None = None) -> RateFields:
    """The fields, with each user's level of `s21` (M, K, chains): on its instrument's chain, or else the strongest."""
    levels_db, s21_db, chains = decibels(np.sqrt(squared(s21).mean(0))), {}, {}
    for user, own_db in zip(fields["user_rates"], levels_db, strict=True):
        instrument = own_instrument(bench, user) if bench else None
        chains[user] = instrument.chain if instrument else int(own_db.argmax())
        s21_db[user] = float(own_db[chains[user]])
    return {**fields, "s21_db": s21_db, "s21_chain": chains if s21.shape[2] > 1 else {}}


def rate_fields(
    scene: Scene, gain: Array, precoder: Array, objective: ObjectiveName | None = None, bench: Bench | None = None
) -> RateFields:
    """The fields of `Rates` on the lossless model, for an effective channel's `gain` and a precoder."""
    return with_s21(received_fields(scene, gain @ precoder, objective), gain * math.sqrt(scene.noise_w), bench)


def link_rate_fields(
    bench: Bench, link: Link, gain: Array, received: Array, objective: ObjectiveName | None = None
) -> RateFields:
    """The fields of `Rates` for real boards, from the `gain` of the link and the streams that are `received` on it."""
    s21 = bench.model.read_all(link.modelled(gain), bench.scene.band.frequencies_hz)
    fields = with_s21(received_fields(link.scene, received, objective), s21, bench)

    def where_not_zero(values: Array) -> dict[str, float]:
        return {user: value for user, value in zip(bench.users, values.tolist(), strict=True) if value}

    return {
        **fields,
        "level_db": where_not_zero(link.level_db),
        "cable_db": where_not_zero(link.cable_db),
        "at_model_level": list(where_not_zero(link.is_relative)),
    }


def _level_notes(rates: Rates) -> list[str]:
    def listed(levels_db: Mapping[str, float]) -> list[str]:
        return [f"{level:+.1f} dB at {user}" for user, level in levels_db.items() if abs(level) >= 0.05]

    notes = []
    if levels := listed(rates.level_db):
        notes.append(
            f"The rates use the measured level, against the lossless model {some(levels)}. "
            "State what lies in the instrument's own cables as its `loss`."
        )
    if rates.at_model_level:
        notes.append(
            f"The rates of {some(rates.at_model_level)} use the model's level: no absolute one was read there."
        )
    if cables := listed(rates.cable_db):
        notes.append(f"S21 includes the instrument's own gain or loss ({some(cables)}). The other columns do not.")
    if chains := {user: chain for user, chain in rates.s21_chain.items() if user not in rates.unserved}:
        each = [f"{chain} at {user}" for user, chain in chains.items()]
        notes.append(f"S21 is that of chain {some(each if len(set(chains.values())) > 1 else set(chains.values()))}.")
    return notes


def rates_table(columns: Mapping[str, Rates], reasons: Rates | None = None) -> Summary:
    """A column of rates for each result; then the levels and the unserved users of `reasons`, or of the last."""
    results = list(columns.values())
    digits = decimals(max(r.sum_rate for r in results))
    *rows, sums = map(list, zip([*results[0].user_rates, "sum"], *(r.printed(digits) for r in results), strict=True))
    last = reasons or results[-1]
    unserved = last.unserved

    def per_second(bit_rate: float) -> str:
        return with_prefix(float(f"{bit_rate:.3g}"), "bit/s") if bit_rate else ""

    def mean(rate: float) -> str:
        return f"{rate:.{decimals(sum(last.mean_rates.values()))}f}"

    for row, user in zip(rows, last.user_rates, strict=True):
        levels = [figure(x[user], 1) for x in (last.sinr_db, last.received_dbm, last.snr_db, last.s21_db)]
        row += [""] * 6 if user in unserved else [mean(last.mean_rates[user]), per_second(last.bit_rate[user]), *levels]
    totals = mean(sum(last.mean_rates.values())), per_second(sum(last.bit_rate.values()))
    rows.append([*sums, *totals, *[""] * 4])
    notes = [
        f"Rate 0 for {', '.join(u for u in unserved if unserved[u] == why)}: {why}."
        for why in dict.fromkeys(unserved.values())
    ]
    notes += [*_level_notes(last), *dict.fromkeys(note for result in results for note in result.error_bars.notes)]
    sinr = "rate-equivalent SINR (dB)" if last.is_divided else "SINR (dB)"
    if last.is_divided:
        shares = some(f"{user} {share:.0%}".replace("%", " %") for user, share in last.band_share.items() if share)
        notes.append(f"The band is divided among the users ({shares}); `evaluate --qam 16` shows each subcarrier.")
    header = ["user", *columns, "mean (bit/s/Hz)", "bit rate", sinr, "received (dBm)", "SNR (dB)", "S21 (dB)"]
    return Summary("Rates (bit/s/Hz, summed over the subcarriers)", header, rows, notes)


def unmet_limits(limits: Mapping[str, Limit]) -> str:
    missed = {user: limit for user, limit in limits.items() if not limit.met}
    return "; ".join(
        f"{user} gets {one.level_dbm:.2f} dBm, over its limit of {one.limit_dbm:.2f} dBm"
        for user, one in missed.items()
    )


def limits_tables(columns: Mapping[str, Rates], judged: Rates | None = None) -> list[Summary]:
    """One table, if any user has a limit. `judged` is the result that must meet them, by default the last."""
    last = judged or list(columns.values())[-1]
    rows = [
        [
            user,
            figure(limit.limit_dbm),
            *(figure(r.limits[user].level_dbm) for r in columns.values()),
            "holds" if limit.met else "does not hold",
        ]
        for user, limit in last.limits.items()
    ]
    if not rows:
        return []
    notes = [] if last.limits_met else [f"Not met: {unmet_limits(last.limits)}."]
    return [table("Levels at users with a limit (dBm)", ["user", "limit", *columns, ""], rows, notes)]
