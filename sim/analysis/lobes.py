"""The figures of a beam: where it points, how wide it is, and what else it radiates."""

import numpy as np

from sim.basics import Array


def peak_angle(angles: Array, levels_db: Array) -> float:
    """Where the levels peak, between the rising angles, by a parabola through the top three."""
    top = int(levels_db.argmax())
    if top in (0, len(angles) - 1):
        return float(angles[top])
    bend, slope, _ = np.polyfit(angles[top - 1 : top + 2] - angles[top], levels_db[top - 1 : top + 2], 2)
    return float(angles[top] - slope / (2 * bend)) if bend < 0 else float(angles[top])
