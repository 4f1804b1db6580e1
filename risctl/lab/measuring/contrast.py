"""Patterns that should read differently, for the check that readings follow the boards."""

from collections.abc import Mapping, Sequence

import numpy as np

from risctl.bench.model import Bench
from risctl.planning.path import MeasuredPath, in_focus
from sim.basics import Array


def among(patterns: Sequence[Mapping[str, bytes]], levels: Array | None = None) -> list[Mapping[str, bytes]]:
    """Up to three of a run's own patterns: by their predicted `levels` the strongest, the weakest and one between."""
    order = range(len(patterns)) if levels is None else np.argsort(-levels, kind="stable").tolist()
    distinct = list({tuple(patterns[at].items()): patterns[at] for at in order}.values())
    return [distinct[at] for at in dict.fromkeys((0, len(distinct) - 1, len(distinct) // 2))]


def made_for(bench: Bench, names: Sequence[str]) -> list[Mapping[str, bytes]]:
    """For one of these arrays: its presets; or its beam toward the instrument, and that beam with scattered phases."""
    path = MeasuredPath.of(bench)
    on_path = [(index, name) for index, name in path.boards.items() if name in names]
    if not on_path:
        return []
    index, name = on_path[-1]
    layout, hardware, rng = bench.mounts[name].layout, path.hardware[index], np.random.default_rng(0)
    if layout.presets:
        return among([{name: data} for data in layout.presets.values()])
    beam = path.images(in_focus(path.scene, {index: hardware}))[name]

    def scattered() -> bytes:
        pairs = zip(hardware.controls, layout.unpack(beam), strict=True)
        shifts = ("phase", "state")
        return layout.pack(tuple(rng.integers(c.count, size=len(own)) if c.kind in shifts else own for c, own in pairs))

    return among([{name: data} for data in (beam, scattered(), scattered())])
