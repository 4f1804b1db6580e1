"""The table of users: what each gets from the preview and from the boards, and what it was measured to get."""

from typing import Any

from risctl.console.controller import Snapshot
from risctl.console.listener import Rated
from risctl.console.lookup import Found
from risctl.console.panels import PARTS
from risctl.display import figure
from risctl.files.readings import clock_time
from risctl.parsing.units import with_prefix
from risctl.planning.results import Rates, why_unserved

_PENDING, _UNKNOWN = "…", "not known"


def _bit_rate(rates: Rates, user: str) -> str:
    return with_prefix(float(f"{rates.bit_rate[user]:.3g}"), "bit/s")


def _predicted(rates: Rates, user: str) -> list[str]:
    """The level, the SINR and the bit rate; or one text in place of all three."""
    if limit := rates.limits.get(user):
        return [f"{figure(limit.level_dbm, 1) or 'no signal'}: {'within' if limit.met else 'OVER'} its limit"]
    if user in rates.unserved:
        return ["not served"]
    return [figure(rates.received_dbm[user], 1), figure(rates.sinr_db[user], 1), _bit_rate(rates, user)]


def _measured(rated: Rated, user: str) -> tuple[str, str]:
    """The cell's text, and the details that show when it is pointed at."""
    if (rates := rated.rates) is None:
        return _UNKNOWN, ""
    if limit := rates.limits.get(user):
        return f"{'within' if limit.met else 'OVER'} limit", f"{limit.level_dbm:.1f} dBm"
    if user in rates.unserved:
        return "not served", ""
    sinr = f"{figure(rates.sinr_db[user], 1)} ± {rates.sinr_uncertainty_db[user]:.1f} dB"
    return _bit_rate(rates, user), f"{figure(rates.received_dbm[user], 1)} dBm, SINR {sinr}"


def _unserved(state: Snapshot, both: list[Rates | None]) -> dict[tuple[str, str], list[str]]:
    """For each user that is not served, and the reason, the columns in which that is so."""
    bench, unserved = state.preview.bench, dict[tuple[str, str], list[str]]()
    for column, rates in zip(("the preview", "the boards"), both, strict=True):
        for user in [user for user in rates.unserved if user not in rates.limits] if rates else ():
            reason = why_unserved(bench.scene, bench.users.index(user), bench.objective)
            unserved.setdefault((user, reason.replace("--objective", "the objective")), []).append(column)
    return unserved


def user_parts(state: Snapshot, found: Found, is_held_known: bool, is_moved: bool) -> dict[str, Any]:
    """The table, and the notes on it. `is_moved` says that a user no longer stands where the bench file has it."""
    preview, users = state.preview, state.preview.bench.users
    both = [found.rates(preview, registers) for registers in (preview.image.registers, state.held)]
    rated = state.rated if state.rated and state.rated.is_of(preview.bench, state.held) else None
    blanks = (_PENDING, _PENDING if is_held_known else _UNKNOWN)
    rows = {
        user: [_predicted(rates, user) if rates else [blank] for rates, blank in zip(both, blanks, strict=True)]
        for user in users
    }
    has_instruments, measured = state.can_measure and not state.watching, {}
    if has_instruments and not state.unrated:
        blank = _UNKNOWN if state.reading_problem else blanks[1]
        measured = {user: _measured(rated, user) if rated else (blank, "") for user in users}
    unrated = rated.problem if rated else state.unrated if has_instruments else None
    return {
        "users": PARTS.users(rows, preview.user, measured, clock_time(rated.time_s) if rated else "bit rate"),
        "user-notes": PARTS.user_notes(_unserved(state, both), is_moved and len(users) > 1, unrated),
    }
