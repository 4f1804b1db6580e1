"""Measures the channel from every chain to every user, the rates that an image gives on it, and a better precoder."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from pathlib import Path

import numpy as np

from risctl.bench.instruments import command_sets
from risctl.bench.model import Bench
from risctl.display import some
from risctl.errors import LOG, DriverError, InputError
from risctl.files.image import Image
from risctl.files.readings import Reading
from risctl.lab.measuring.contrast import made_for
from risctl.lab.measuring.engine import Engine, Step, experiment
from risctl.lab.measuring.instruments import Readers, readable_pairs
from risctl.lab.measuring.rates_report import MeasuredRates, SubcarrierSinr
from risctl.lab.measuring.recording import Plan
from risctl.parsing.text import PathLike
from risctl.planning.design import image_rate_fields, realised
from risctl.planning.limits import check_image
from risctl.planning.link import Link, stated_losses_db, without_allowance
from risctl.planning.results import ErrorBars, Rates, received_fields, with_s21
from risctl.progress import Progress
from risctl.report.canvas import plot_path
from risctl.report.plots import plot_curves
from sim.analysis.measured_channel import MeasuredChannel
from sim.basics import Array, squared
from sim.channel.model import exact_channel
from sim.rates import Objective
from sim.threads import one_thread

Steps = Sequence[Sequence[Reading]]
"""For each repeat, a reading of each user and chain."""
REPEATS = (3, 6, 12, 24)
"""The counts of repeats that are tried in turn, until the rates are sure. Three are the fewest that show a scatter."""
_SURE = 0.02
"""Rates are sure once no user's uncertainty is over this share of its rate, or of the users' mean if that is more."""
_MOST_REPEATS = 10_000
_ALIKE, _DISTINCT = 4.0, 100.0
"""Two chains read alike if they differ by less than `_ALIKE` times their error's power, which chance hardly exceeds.

That is a fault if the model has them differ by `_DISTINCT` times as much.
"""


def _only_powers(user: str) -> InputError:
    message = (
        f"the instrument at {user} reads only a power, and powers alone cannot give the rates of several chains, "
        "which depend on the phase between them"
    )
    return InputError(message, "use a network analyser, or a reader that returns complex values")


def need_every_pair(bench: Bench, reader: Readers | None = None) -> None:
    """Raises an `InputError` that names each user and chain which no instrument, or no reader, can read."""
    covered, chains = readable_pairs(bench, reader), range(bench.scene.bs.rf_chains)
    for keys in bench.file.instrument if len(chains) > 1 and not reader else ():
        if command_sets(keys, bench.path)[0].reads == "power":
            raise _only_powers(keys.user or bench.users[0])
    missing = {user: [chain for chain in chains if (user, chain) not in covered] for user in bench.users}
    if named := [f"{user} from chain {some(lacking)}" for user, lacking in missing.items() if lacking]:
        hint = (
            "give each user a reader that has a parameter `chain`, or put {user} in --reader; it must return complex "
            "values, since powers alone cannot give the rates of several chains"
            if reader
            else "add an [[instrument]] for each user, with a `parameter` for each chain or a `switch`"
        )
        raise InputError(f"rates need every chain at every user, but nothing reads {'; '.join(named)}", hint)


class RateMeter:
    """Turns readings of every user and chain, taken while the boards hold an image, into the rates of that image."""

    def __init__(self, bench: Bench, image: Image) -> None:
        self.bench, self._link = bench, Link.of(bench)
        self._objective = bench.chosen_objective(None, image.objective)
        with one_thread():
            state = self._state = realised(bench, image)
            self._modelled = exact_channel(self._link.scene, state.arrays)
        self.image, self.precoder = replace(image, precoder=state.precoder), state.precoder
        self._losses_db = stated_losses_db(bench)
        self._scene = without_allowance(bench.scene)

    @cached_property
    def _predicted(self) -> Rates:
        return Rates(**image_rate_fields(self.bench, self.image, self._state, self._objective))

    def _s21(self, steps: Steps) -> MeasuredChannel:
        scene, users = self.bench.scene, self.bench.users
        repeats = np.zeros((len(steps), scene.band.subcarriers, len(users), scene.bs.rf_chains), complex)
        for repeat, readings in zip(repeats, steps, strict=True):
            for reading in readings:
                if not reading.is_trace and scene.bs.rf_chains > 1:
                    raise _only_powers(reading.user)
                values = reading.values if reading.is_trace else np.sqrt(np.maximum(reading.values, 0) / scene.power_w)
                repeat[:, users.index(reading.user), reading.chain] = values
        channel = MeasuredChannel.of(repeats)
        for reading in (reading for reading in steps[0] if not reading.is_trace):
            # One real number stands for all subcarriers, so its whole scatter is in the size.
            user = users.index(reading.user)
            channel.variance[user] = 2 * repeats[:, 0, user].real.var(ddof=1) / len(steps)
        return channel

    def _over_noise(self, s21: MeasuredChannel) -> MeasuredChannel:
        """The link's gain over √noise: without the instruments' losses, or at the model's level where none is known."""
        read, modelled = (squared(gain).mean((0, 2)) for gain in (s21.gain, self._modelled.gain))
        stated = 10 ** (self._losses_db / 20) / np.sqrt(self._scene.noise_w)
        return s21.scaled(np.where(np.isnan(stated), np.sqrt(modelled / np.where(read > 0, read, np.inf)), stated))

    def _need_distinct_chains(self, s21: MeasuredChannel) -> None:
        """A switch that does not move, or a reader that ignores its chain, gives the same trace for two chains."""
        sizes = np.abs(self._modelled.gain)
        for user, name in enumerate(self.bench.users):
            read, error = s21.gain[:, user], 2 * s21.variance[user]
            for one, other in combinations(range(read.shape[1]), 2):
                share = squared(sizes[:, user, one] - sizes[:, user, other]).sum() / (
                    squared(sizes[:, user]).sum() or 1
                )
                expected = share * squared(read).sum(1).mean()
                if squared(read[:, one] - read[:, other]).mean() <= _ALIKE * error < expected / _DISTINCT:
                    hint = "check that the switch moves, or that the reader uses `chain` (RISCTL_CHAIN in a program)"
                    raise DriverError(f"chains {one} and {other} read the same at {name}, but should differ", hint)

    def adapted(self, steps: Steps) -> Array:
        """The best precoder on the channel of these readings, for the bench's objective, power and limits."""
        scene, channel = self._scene, self._over_noise(self._s21(steps))
        with one_thread():
            goal = Objective.of(scene, self._objective)
            return channel.best_precoder(self._modelled.gram, goal, scene.power_w, self.precoder)

    def _notes(self, steps: Steps) -> list[str]:
        notes = [f"± of a measured rate is one standard deviation, from {len(steps)} repeats of each reading."]
        if self._scene.band.subcarriers > 1 and (users := [one.user for one in steps[0] if not one.is_trace]):
            notes.append(f"At {some(users)} only the centre's power was read. It is taken to hold over the whole band.")
        return notes

    def rates(self, steps: Steps, precoder: Array | None = None) -> MeasuredRates:
        """The rates of a precoder, by default the image's own, from at least two repeats."""
        bench, s21 = self.bench, self._s21(steps)
        self._need_distinct_chains(s21)
        channel = self._over_noise(s21)
        image = self.image if precoder is None else self.image.adapted(bench, precoder, channel)
        precoder = self.precoder if precoder is None else precoder
        fields = with_s21(received_fields(self._scene, channel.received(precoder), self._objective), s21.gain, bench)
        cables_db = zip(bench.users, (-self._losses_db).tolist(), strict=True)
        fields["cable_db"] = {user: cable_db for user, cable_db in cables_db if cable_db < 0}
        fields["at_model_level"] = [
            user for user, loss in zip(bench.users, self._losses_db, strict=True) if np.isnan(loss)
        ]
        doubt = channel.uncertainty(precoder)
        by_user = dict(zip(bench.users, doubt.rates.tolist(), strict=True))
        fields["find_error_bars"] = partial(ErrorBars.independent, by_user, ())
        promised = self.image.measured_channel(bench) or MeasuredChannel(self._modelled.gain, 0 * s21.variance)
        sinr_db = np.array([channel.sinr_db(precoder), doubt.sinr_db, promised.sinr_db(self.precoder)])
        # The rate-equivalent SINR is 2^r - 1 for a mean rate r, and this is its slope in dB.
        each = np.maximum(list(fields["mean_rates"].values()), 1e-9)
        doubt_db = 10 * np.log10(2) / (1 - 2**-each) * doubt.rates / len(s21.gain)
        return MeasuredRates(
            **fields,
            image=image,
            predicted=self._predicted,
            channel=s21.gain,
            frequencies_hz=self._scene.band.frequencies_hz,
            sinr_uncertainty_db=dict(zip(bench.users, doubt_db.tolist(), strict=True)),
            subcarrier_sinr_db={user: SubcarrierSinr(*sinr_db[:, :, k]) for k, user in enumerate(bench.users)},
            readings=sum(map(len, steps)),
            notes=self._notes(steps),
        )


def _unsure_users(rates: MeasuredRates) -> list[str]:
    served = [rate for user, rate in rates.user_rates.items() if user not in rates.unserved]
    usual = float(np.mean(served or [0]))
    return [user for user, rate in rates.user_rates.items() if rates.uncertainty[user] > _SURE * max(rate, usual)]


def _until_sure(
    engine: Engine, step: Step, repeats: Sequence[int], judged: Callable[[Steps], MeasuredRates]
) -> tuple[Steps, MeasuredRates]:
    """Repeats a step until its rates are sure, or up to the last count of `repeats`."""
    steps: list[list[Reading]] = []
    for count in repeats:
        if steps and engine.total:
            engine.total += count - len(steps)
        while len(steps) < count:
            # The last is read anew in any case, so that an interrupted run's readings must agree with the present.
            steps.append(engine.take(replace(step, fresh=step.fresh or len(steps) == count - 1)))
        try:
            rates = judged(steps)
        except (InputError, DriverError):
            engine.record.forget()  # once the fault is mended, these readings must not be taken up again
            raise
        if not (unsure := _unsure_users(rates)):
            break
        if engine.record.reused and not step.fresh:
            LOG.info("the earlier readings of this run leave the rates unsure, so it begins anew")
            engine.record.forget()
            return _until_sure(engine, replace(step, fresh=True), repeats, judged)
    if unsure:
        note = (
            f"The readings at {some(unsure)} scatter too much for a sure rate; raise --repeat, or lower if_bandwidth."
        )
        rates = replace(rates, notes=[*rates.notes, note])
    return steps, rates


def rates_on(
    engine: Engine, meter: RateMeter, *, adapt: bool = False, repeat: int | None = None, fresh: bool = True
) -> MeasuredRates:
    """Shows the meter's image, and measures its rates. The engine must sweep the subcarriers, for every user and chain.

    Without `repeat`, readings are repeated until the rates are sure. Unless `fresh`, an interrupted run's are used.
    """
    repeats, step = (repeat,) if repeat else REPEATS, Step(meter.image.registers, fresh=fresh)
    if not adapt:
        return _until_sure(engine, step, repeats, meter.rates)[1]
    steps, expected = _until_sure(engine, step, repeats, lambda steps: meter.rates(steps, meter.adapted(steps)))
    # A precoder fits the noise of its own readings, so only new ones can judge it.
    new_steps, confirmed = _until_sure(
        engine, replace(step, fresh=True), repeats, lambda steps: meter.rates(steps, expected.image.precoder)
    )
    readings = expected.readings + confirmed.readings
    return replace(confirmed, before=meter.rates([*steps, *new_steps]), readings=readings)


def measure_rates(
    bench: Bench,
    image: Image,
    *,
    reader: Readers | None = None,
    adapt: bool = False,
    repeat: int | None = None,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    progress: Progress | None = None,
    resume: bool = True,
    check_lag: bool = True,
    ignore_limits: bool = False,
    ignore_frequency: bool = False,
) -> MeasuredRates:
    """Push an image, read every chain at every user, and give the rates that the users really get.

    With `adapt`, the precoder is solved on the measured channel, and new readings confirm it. Each reading is taken
    `repeat` times; by default until the rates are sure to 2 %, and at most 24 times. `output` is a `.json` for the
    resulting image, or a `.csv` for each subcarrier's SINR and channel, with a plot beside it or in `plot`.
    The boards keep the image, unless a user's limit is measured not to hold. An image is refused as `push` refuses it,
    but with `adapt` not for a limit, which the new precoder may keep.
    """
    if not isinstance(image, Image):
        raise InputError(f"a {type(image).__name__} is no image", "give an Image, as from `load_image`")
    if repeat is not None and not 2 <= repeat <= _MOST_REPEATS:
        raise InputError(f"{repeat} repeats cannot give an uncertainty", f"give 2 to {_MOST_REPEATS:,}")
    writes_image = output is not None and Path(output).suffix.lower() == ".json"
    kind = "image" if writes_image else "measured rates"
    bench.check_output(output, image.path, suffixes=(".json", ".csv"), replaces=kind)
    picture, registers = plot_path(plot, output), image.for_bench(bench)
    need_every_pair(bench, reader)
    check_image(bench, image, ignore_limits or adapt, ignore_frequency)
    for name, data in registers.items():
        bench.mounts[name].layout.check_writable(data, image.where(name))
    meter = RateMeter(bench, image)

    arguments = {"image_sha256": hashlib.sha256(b"".join(registers.values())).hexdigest(), "adapt": adapt}
    plan = Plan("measure --rates", bench.scene.band.frequencies_hz, bench.boards, arguments, every_chain=True)
    plan = replace(plan, output=Path(output) if output else None, resumable=resume, check_lag=check_lag)
    with experiment(bench, plan, reader, progress) as engine:
        engine.total = (repeat or REPEATS[0]) * (1 + adapt)
        engine.show(registers)  # so that the surfaces are lit while the lag is checked
        engine.check_lag(lambda user: made_for(bench.listening_at(user), bench.boards))
        result = rates_on(engine, meter, adapt=adapt, repeat=repeat, fresh=False)
        if result.limits_met:
            engine.show(registers)
            engine.boards.keep()
    result = replace(result, readings=result.readings + engine.spent)
    if output is not None:
        (result.image.save if writes_image else result.write_table)(output)
    if picture:
        plot_curves(result.curves(), picture)
    return result
