"""What each user gets on each subcarrier, at one modulation."""

from dataclasses import dataclass

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, figure, percent, some
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.settings import Settings
from risctl.parsing.text import PathLike
from risctl.parsing.units import with_prefix
from risctl.planning.design import scene_of, state_of
from risctl.report.canvas import plot_path
from risctl.report.plots import Curves, plot_curves
from sim.basics import Array, decibels
from sim.channel.model import exact_channel
from sim.modulation import bit_error_rate, usable_share
from sim.rates import ObjectiveName, signal_and_clutter

_ORDERS = (4, 16, 64, 256, 1024, 4096)
UNUSED_DB = -30.0
"""A subcarrier with less SINR than this carries nothing at any modulation, and is neither listed nor drawn."""
_LEAST_DRAWN_BER = 1e-12


@dataclass(frozen=True, eq=False)
class Stream:
    """One user's figures at each subcarrier. `power_share` is of all that is radiated, and `evm` is a share too."""

    power_share: Array
    sinr_db: Array
    evm: Array
    ber: Array


@dataclass(frozen=True, eq=False, repr=False)
class Subcarriers(Shown):
    """Each user's stream, and its `bit_rate` in bit/s: the bits sent, less what correcting the errors takes."""

    qam: int
    frequencies_hz: Array
    by_user: dict[str, Stream]
    bit_rate: dict[str, float]

    def _rates(self) -> str:
        rates = (f"{user} {with_prefix(float(f'{rate:.3g}'), 'bit/s')}" for user, rate in self.bit_rate.items())
        return some(rates, len(self.bit_rate))

    def _brief(self) -> str:
        return f"{self.qam}-QAM: {self._rates()}"

    def tables(self) -> list[Summary]:
        rows = [
            [user, f"{hz / 1e9:.6g}", percent(share), figure(sinr_db, 1), percent(evm), f"{ber:.1e}"]
            for user, stream in self.by_user.items()
            for hz, share, sinr_db, evm, ber in zip(self.frequencies_hz, *vars(stream).values(), strict=True)
            if sinr_db > UNUSED_DB
        ]
        header = ["user", "GHz", "power", "SINR (dB)", "EVM", "bit error rate"]
        note = f"Bit rate with {self.qam}-QAM, after correcting the errors: {self._rates()}."
        return [Summary(f"Each subcarrier that a user gets, with {self.qam}-QAM", header, rows, [note])]

    def curves(self) -> list[Curves]:
        used = {user: np.where(s.sinr_db > UNUSED_DB, 1, np.nan) for user, s in self.by_user.items()}
        streams = self.by_user.items()
        panels = {
            "share of the power (%)": {user: 100 * s.power_share for user, s in streams},
            "SINR (dB)": {user: s.sinr_db * used[user] for user, s in streams},
            "EVM (%)": {user: 100 * s.evm * used[user] for user, s in streams},
        }
        errors = {user: np.maximum(s.ber, _LEAST_DRAWN_BER) * used[user] for user, s in streams}
        x_label, ghz = "frequency (GHz)", self.frequencies_hz / 1e9
        title = f"{self.qam}-QAM; rates under {_LEAST_DRAWN_BER:g} are drawn there"
        scale = "log" if np.isfinite(list(errors.values())).any() else "linear"
        return [
            *(Curves("", x_label, y_label, ghz, lines) for y_label, lines in panels.items()),
            Curves(title, x_label, "bit error rate", ghz, errors, y_scale=scale),
        ]


def check_qam(points: int) -> None:
    if points not in _ORDERS:
        raise InputError(f"there is no square QAM of {points} points", f"give one of {some(_ORDERS, len(_ORDERS))}")


def subcarriers(
    bench: Bench,
    source: Settings | Image,
    qam: int,
    objective: ObjectiveName | None = None,
    plot: PathLike | None = None,
) -> Subcarriers:
    """The power, SINR, EVM and bit error rate of settings or an image, with QAM of `qam` points on every subcarrier."""
    check_qam(qam)
    picture, band, state = plot_path(plot, None), bench.scene.band, state_of(bench, source, objective)
    effective = exact_channel(scene_of(bench, source), state.arrays)
    measured = source.measured_channel(bench) if isinstance(source, Image) else None
    received = measured.received(state.precoder) if measured else effective.gain @ state.precoder
    signal, clutter = signal_and_clutter(received)
    power_w = (state.precoder.conj() * (effective.gram @ state.precoder)).real.sum(1)
    sinr_db, error_rate = decibels(np.sqrt(signal / clutter)), bit_error_rate(signal / clutter, int(qam))
    columns = power_w / max(power_w.sum(), 1e-300), sinr_db, 10 ** (-sinr_db / 20), error_rate
    bit_rates = np.log2(qam) * usable_share(error_rate).mean(0) * band.bandwidth_hz

    streams = {user: Stream(*(column[:, k] for column in columns)) for k, user in enumerate(bench.users)}
    result = Subcarriers(qam, band.frequencies_hz, streams, dict(zip(bench.users, bit_rates.tolist(), strict=True)))
    if picture:
        plot_curves(result.curves(), picture)
    return result
