"""A run's place in the logbook: what it ran on, the readings that an earlier attempt left, and the new ones."""

import hashlib
import json
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from drivers.errors import redacted
from drivers.storage import state_path
from risctl.bench.model import Bench
from risctl.errors import LOG
from risctl.files.logbook import Logbook, RunHeader
from risctl.files.readings import Reading
from risctl.lab.measuring.instruments import Instrument
from sim.basics import Array


@dataclass(frozen=True, eq=False)
class Plan:
    """An experiment, as far as it is known before its first reading.

    It sweeps `frequencies_hz` while it holds the boards of `arrays`. If it is `resumable`, it goes on with a run that
    had the same `command`, `arguments` and `output`. `labels` are its tables' first and last columns.
    """

    command: str
    frequencies_hz: Array
    arrays: Sequence[str]
    arguments: Mapping[str, Any] = field(default_factory=dict)
    output: Path | None = None
    resumable: bool = True
    check_lag: bool = True
    labels: tuple[Sequence[str], Sequence[str]] = (("entry",), ())
    is_glance: bool = False
    """Whether it is one reading in a `connect` block, which writes nothing. Such readings together are one run."""
    every_chain: bool = False
    """Whether each instrument reads every chain that it can reach, and not only the one that its table names."""


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value.hex() if isinstance(value, bytes) else str(value)


def _without_passwords(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_passwords(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_passwords, value))
    return redacted(value) if isinstance(value, str) else value


def _described(instruments: Sequence[Instrument]) -> dict[str, dict[str, Any]]:
    """Each user's first instrument, with the `chains` that are read there. It is raw if any of those is."""
    described: dict[str, dict[str, Any]] = {}
    for one in instruments:
        first = {"identity": one.identity, "mock": one.is_mock, **one.settings, "chains": []}
        described.setdefault(one.user, first)["chains"].append(one.chain)
        if one.settings.get("error_correction") is False:
            described[one.user]["error_correction"] = False
    return described


def run_header(
    bench: Bench, plan: Plan, boards: Mapping[str, Mapping[str, Any]], instruments: Sequence[Instrument], mock: bool
) -> RunHeader:
    """`boards` has each one's identity, and `mock` says whether anything else was a mock."""
    maps = {
        name: {
            "id": m.layout.map_id,
            "digest": m.layout.digest,
            "map": m.layout.map.file.model_dump(exclude_unset=True),
        }
        for name, m in bench.mounts.items()
    }
    snapshot = {
        "version": version("risctl"),
        "arguments": {**plan.arguments, "output": plan.output and plan.output.resolve()},
        "bench": bench.to_dict(),
        "maps": maps,
        "boards": boards,
        "instruments": _described(instruments),
        "frequencies_hz": plan.frequencies_hz,
        "tone_hz": bench.tone_hz,
        "labels": plan.labels,
    }
    snapshot = _without_passwords(json.loads(json.dumps(snapshot, default=_plain)))
    same = {key: value for key, value in snapshot.items() if key not in ("version", "bench")}
    text = json.dumps([plan.command, same, bench.digest(), repr(bench.file.virtual), repr(bench.file.turntable)])
    return RunHeader(
        plan.command,
        mock or any(board["mock"] for board in boards.values()) or any(one.is_mock for one in instruments),
        "; ".join(dict.fromkeys(redacted(one.identity) for one in instruments)),
        hashlib.sha256(text.encode()).hexdigest(),
        snapshot,
    )


def _key(user: str, chain: int | None, pattern: Mapping[str, bytes], angle_deg: float | None) -> object:
    return user, chain, tuple(sorted(pattern.items())), angle_deg


class Recording:
    """Without a `logbook`, it keeps nothing. `reused` has the earlier readings that stood in for new ones."""

    def __init__(self, logbook: Logbook | None = None, run: int = 0, header: RunHeader | None = None) -> None:
        self._logbook, self.run, self._header = logbook, run, header
        self.earlier_readings = list(logbook.readings(run)) if logbook else []
        self._earlier: dict[object, deque[Reading]] = defaultdict(deque)
        for reading in self.earlier_readings:
            self._earlier[_key(reading.user, reading.chain, reading.pattern, reading.angle_deg)].append(reading)
        self.reused: list[Reading] = []

    def earlier(
        self, pairs: Sequence[tuple[str, int]], pattern: Mapping[str, bytes], angle_deg: float | None
    ) -> list[Reading]:
        """An earlier attempt's next readings of this state, for each user and chain. Each is given once; or none."""
        waiting = [self._earlier.get(_key(user, chain, pattern, angle_deg)) for user, chain in pairs]
        found = [queue.popleft() for queue in waiting if queue] if all(waiting) else []
        self.reused += found
        return found

    def forget(self) -> None:
        """Begin a new run. The earlier readings stay in the logbook under the old one, which does not go on again."""
        self._earlier.clear()
        if self._logbook and self._header:
            self._logbook.finish(self.run)
            self.run = self._logbook.begin(self._header)

    def add(self, readings: Sequence[Reading]) -> None:
        if self._logbook:
            self._logbook.add(self.run, readings)


@contextmanager
def _recording_in(path: Path, header: RunHeader, resume: bool) -> Iterator[Recording]:
    with closing(Logbook(path, writing=True)) as logbook:
        run = (logbook.unfinished(header.fingerprint) if resume else None) or logbook.begin(header)
        found = Recording(logbook, run, header)
        if count := len(found.earlier_readings):
            LOG.info("going on with run %d, which has %d readings; --restart begins anew", run, count)
        yield found
        logbook.finish(found.run)


@contextmanager
def recording(bench: Bench, plan: Plan, header: RunHeader) -> Iterator[Recording]:
    """The run counts as finished if the block ends without an error. A logbook that cannot be written refuses it.

    Without a logbook, a run that has an output file can still go on, from a scratch logbook that lasts until then.
    """
    if bench.logbook_path is not None:
        with _recording_in(bench.logbook_path, header, plan.resumable) as found:
            yield found
    elif plan.output is not None:
        scratch = state_path("db", str(plan.output.resolve()))
        with _recording_in(scratch, header, plan.resumable) as found:
            yield found
        scratch.unlink(missing_ok=True)
    else:
        yield Recording()
