"""`tune --all` as users meet it: on several kinds of bench, more than once, and when it is cut short."""

from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.lab.virtual.room import VirtualBench
from tests.risctl.small_system import SMALL_SYSTEM, true_rates, true_received_w, values
from tests.support import bench, document, run_json, write_bench

FRONT, _, BEHIND = SMALL_SYSTEM["user"]
ONE_SURFACE = document(
    SMALL_SYSTEM,
    surface=SMALL_SYSTEM["surface"][:1],
    bs={"rf_chains": 1},
    user=[FRONT, BEHIND],
    instrument=[{"user": user["name"], "address": "mock"} for user in (FRONT, BEHIND)],
    virtual={"phase_error": "40 deg", "delay_step_error": "5 %"},
)


def least_rate(made):
    """What the weakest user truly gets from the bench's design."""
    return true_rates(made, risctl.compile_image(made).image).min()


def reader_at(lab, user, each_reading=lambda: 1):
    """A plain reader of the virtual bench. It multiplies each reading by the result of `each_reading`."""
    truth = VirtualBench(lab.bench.listening_at(user), lambda: lab.read().registers)
    return lambda frequencies_hz: truth.trace(np.asarray(frequencies_hz)) * each_reading()


def test_the_users_get_what_is_promised_and_a_plain_tune_keeps_that():
    untuned = least_rate(bench(SMALL_SYSTEM))
    told, made = run_json("tune", "bench.toml", "--all"), risctl.load_bench("bench.toml")
    compiled = risctl.compile_image(made)
    true = true_rates(made, compiled.image)
    assert told["kept"] and risctl.verify(made, compiled.image).ok and true.min() > 1.3 * untuned
    assert values(told["predicted_rates"]) == pytest.approx(true, rel=0.03)
    assert values(told["user_rates"]) == pytest.approx(true, rel=0.03)
    assert len(told["steps"]) == 6 and not any(step["wiring"] or step["dead"] for step in told["steps"])
    assert least_rate(risctl.tune(made, user=FRONT["name"], check_lag=False).bench) > 0.98 * true.min()


@pytest.mark.parametrize(
    ("changes", "choices"),
    [({}, {"power_only": True}), ({"surface": {"board": None, "address": None}}, {})],
    ids=["by power", "a base station alone"],
)
def test_other_benches_gain_too(changes, choices):
    made = risctl.make_bench(document(ONE_SURFACE, **changes))
    tuned = risctl.tune_all(made, check_lag=False, **choices)
    assert tuned.kept and tuned.rates is None
    assert all(step.after_db > step.before_db + 0.5 for step in tuned.steps.values())


def test_one_plain_reader_tunes_its_own_side_and_says_that_no_rates_were_measured():
    with risctl.connect(risctl.make_bench(ONE_SURFACE)) as lab:
        tuned = risctl.tune_all(lab.bench, reader=reader_at(lab, FRONT["name"]), check_lag=False)
    assert tuned.kept and list(tuned.steps) == ["west, reflect side", "bs, chain 0"] and tuned.rates is None
    told = risctl.evaluate(tuned.bench, tuned.image)
    assert told.user_rates[FRONT["name"]] == pytest.approx(true_rates(tuned.bench, tuned.image)[0], rel=0.03)
    assert "rates were not measured" in tuned._repr_html_()
    assert f"The beam to {BEHIND['name']} is a guess" in told._repr_html_()


def test_a_limit_truly_holds_after_tuning():
    spared = {"name": "spared", "position": [0.3, -1.0, 0], "limit": "-115 dBm"}
    instruments = [{"user": name, "address": "mock"} for name in (FRONT["name"], "spared")]
    made = risctl.make_bench(document(ONE_SURFACE, user=[FRONT, spared], instrument=instruments))
    tuned = risctl.tune_all(made, check_lag=False)

    def level_dbm(image):
        return 10 * np.log10(true_received_w(made, image)[:, 1].sum()) + 30

    assert tuned.kept and level_dbm(tuned.image) < -115 < level_dbm(risctl.compile_image(made).image)


def tune_until(last, error, **choices):
    """Tunes bench.toml until the reading with the number `last`. It returns the result, or None, and the count."""
    taken = []

    def count():
        taken.append(1)
        if len(taken) == last:
            raise error
        return 1

    with risctl.connect(risctl.load_bench("bench.toml")) as lab:
        found, readers = lab.read().registers, {user: reader_at(lab, user, count) for user in lab.bench.users}
        try:
            return risctl.tune_all(lab.bench, reader=readers, check_lag=False, **choices), len(taken)
        except (KeyboardInterrupt, risctl.DriverError):
            assert lab.read().registers == found and not Path("bench.calibration.json").exists()
            return None, len(taken)


def test_a_run_that_is_cut_short_changes_nothing_and_goes_on_later_and_a_second_one_does_no_harm():
    write_bench(base=ONE_SURFACE)
    whole, count = tune_until(0, None, save=False)
    assert whole.kept
    assert tune_until(count, risctl.DriverError("the link broke", "mend it")) == (None, count)
    assert tune_until(count // 2, KeyboardInterrupt(), resume=False) == (None, count // 2)
    resumed, rest = tune_until(0, None)
    assert least_rate(risctl.tune_all(risctl.load_bench("bench.toml"), seed=1).bench) > 0.98 * least_rate(resumed.bench)
    assert resumed.kept and rest < 0.9 * count and Path("bench.calibration.json").exists()


def test_rates_that_measure_far_under_their_promise_are_not_kept():
    """The cable of one chain is moved once the patterns are read. No level shows that."""
    made, cables = bench(ONE_SURFACE, bs={"rf_chains": 2}), [1, 1]

    def at(user):
        def read(frequencies_hz, chain):
            truth.chain = chain
            return truth.trace(np.asarray(frequencies_hz)) * cables[chain]

        truth = VirtualBench(made.listening_at(user), lambda: lab.read().registers)
        return read

    def progress(done, total):
        cables[1] = -1 if done > total - 5 else 1

    with risctl.connect(made) as lab:
        found, readers = lab.read().registers, {user: at(user) for user in made.users}
        tuned = risctl.tune_all(lab.bench, reader=readers, check_lag=False, progress=progress)
        assert not tuned.kept and "under the" in tuned.reason and lab.read().registers == found
    assert not made.calibration_path.exists()
