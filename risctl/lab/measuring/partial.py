"""Takes up the `.partial` file in which a release before the logbook left an interrupted measurement.

Its keys are hashes of the bench as that release printed it, so the fields that each release knew are fixed here.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from risctl.bench.calibration.upgrading import relies_on_defaults, with_old_defaults
from risctl.bench.model import Bench, build_bench
from risctl.errors import LOG
from risctl.parsing.text import read_text
from risctl.progress import Journal
from sim.basics import Array
from sim.scene import Scene

_FIRST = {
    "Scene": "band power_w noise_w bs surfaces users absorption_per_m wavefront",
    "BaseStation": "position_m spacing_m axis antennas rf_chains delays_per_chain max_delay_s name",
    "Surface": "name position_m normal elements pitch_m up subsurfaces feed usable_sides max_delay_s",
    "User": "name position_m weight",
    "instrument": "kind user surface chain parameter if_bandwidth query unit settle sweep_timeout",
    "calibration": "map center_hz places_m gain delay_s stray_hz stray on_mock",
}
_SECOND = {
    "Scene": f"{_FIRST['Scene']} channel",
    "BaseStation": f"{_FIRST['BaseStation']} antenna",
    "Surface": f"{_FIRST['Surface']} element phase_blocks split_blocks",
    "User": f"{_FIRST['User']} antenna direct_loss_db uncertainty_m",
    "Antenna": "gain toward_m table",
    "GainTable": "azimuths_deg elevations_deg gain_db",
    "instrument": _FIRST["instrument"].replace("settle", "setup settle"),
    "calibration": f"{_FIRST['calibration']} users_m path_gain precision wiring",
}


def _printed(value: Any, known: Mapping[str, str]) -> str:
    name = type(value).__name__
    if dataclasses.is_dataclass(value) and name in known:
        return f"{name}({', '.join(f'{key}={_printed(getattr(value, key), known)}' for key in known[name].split())})"
    if isinstance(value, tuple):
        return f"({', '.join(_printed(item, known) for item in value)}{',' * (len(value) == 1)})"
    return repr(int(value) if name == "Side" and known is _FIRST else value)


def _scene_as_then(bench: Bench) -> Scene:
    """The scene under the defaults of those releases."""
    if not relies_on_defaults(bench.file):
        return bench.scene
    return build_bench(with_old_defaults(bench.document), bench.path, calibrated=False).scene


def _setting(bench: Bench, number: int, known: Mapping[str, str]) -> str:
    stored = (
        json.loads(read_text(bench.calibration_path))["arrays"]
        if bench.calibration.arrays and bench.calibration_path.exists()
        else {}
    )
    unset: dict[str, Any] = {"users_m": {}, "path_gain": {}}
    arrays = {
        name: {key: table.get(key, unset.get(key)) for key in known["calibration"].split()}
        for name, table in stored.items()
    }
    maps = [mount.layout.digest for mount in bench.mounts.values()]
    parts = [_printed(_scene_as_then(bench), known), maps, {"format": f"risctl-calibration/{number}", "arrays": arrays}]
    digest = hashlib.sha256(json.dumps(parts, default=lambda array: array.tolist()).encode()).hexdigest()
    instrument = dict(bench.instrument) | {"parameter": bench.instrument.own_parameter}
    return f"{digest} { {key: instrument[key] for key in known['instrument'].split()} }"


class PartialFile:
    """The file is removed by `finish` only if every reading in it was taken up."""

    def __init__(self, bench: Bench, output: Path | None, frequencies_hz: Array) -> None:
        self._journal, self._bench, self._frequencies = Journal(output), bench, frequencies_hz.tolist()
        self._left = dict(self._journal.results)
        self._settings = [_setting(bench, 1, _FIRST), _setting(bench, 2, _SECOND)] if self._left else []
        self._output = output

    def _pop(self, ending: str) -> Any:
        keys = (hashlib.sha256(f"{setting} {ending}".encode()).hexdigest() for setting in self._settings)
        return next((self._left.pop(key) for key in keys if key in self._left), None)

    def values(self, entry: int, state: Mapping[str, bytes], angle_deg: float | None) -> Array | None:
        """A turntable's readings were kept as their mean power only, so they come back flat and without a phase."""
        if not self._left:
            return None
        held, table = sorted(state.items()), self._bench.file.turntable
        if angle_deg is None:
            parts = self._pop(f"{self._frequencies} {entry} {held}")
            return None if parts is None else np.array(parts[0]) + (1j * np.array(parts[1]) if parts[1:] else 0)
        if (found := self._pop(f"{held} {table.steps_per_degree if table else 1.0} {[angle_deg]}")) is None:
            return None
        return np.full(len(self._frequencies), found[0] ** 0.5, complex) if found[1] else np.array([found[0] / 1e3])

    def finish(self) -> None:
        if taken := len(self._journal.results) - len(self._left):
            message = "%d readings come from %s.partial, which does not say on which boards, or mocks, they were taken"
            LOG.warning(message, taken, self._output)
        if self._left:
            message = "%s.partial has %d readings that are not of this bench and command; it is left as it is"
            LOG.warning(message, self._output, len(self._left))
        else:
            self._journal.finish()
