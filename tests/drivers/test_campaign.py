"""A short run of the fault campaign, and its judge."""

import pytest

import risctl
from benchmarks import fault_campaign
from drivers.transaction import Outcome


@pytest.mark.parametrize("start", [0, 18])
def test_a_short_fault_campaign_breaks_no_promise(tmp_path, start):
    verdicts = {
        verdict for _, _, verdict, _ in fault_campaign.run(range(start, start + 18), tmp_path, fault_campaign.VIAS[:-1])
    }
    assert {"verified", "left as it was"} <= verdicts <= {"verified", "left as it was", "reported, with a repair"}


def test_the_campaigns_judge_can_fail():
    outcomes = {"a": Outcome("restored", "")}
    assert fault_campaign.judge(None, {}, {}, {"a": b"1"}, {"a": b"2"}, {}) == "FALSE SUCCESS"
    assert (
        fault_campaign.judge(
            risctl.Interrupted(outcomes), {"a": b"0"}, {"a": b"0"}, {"a": b"1"}, {"a": b"1"}, {"a": {}}
        )
        == "UNREPORTED STATE"
    )
