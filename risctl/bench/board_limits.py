"""What a bench's boards can and cannot do, written into its scene so that a design keeps to it."""

import math
from collections.abc import Mapping
from dataclasses import replace

from risctl.bench.mounts import Mount
from risctl.errors import InputError
from sim.channel.sight import direct_gain
from sim.quantize.nearest import delay_reach
from sim.scene import Scene


def _shared(mount: Mount, kind: str) -> tuple[int, int] | None:
    """How many blocks (down, across) have a phase or amplitude of their own, on a board controlled by column or row.

    `kind` is "phase" or "amplitude". The result is None if that control is missing, or is not set by column or row.
    """
    fields = [
        p for p, c in zip(mount.layout.controls, mount.hardware.controls, strict=True) if c.kind in (kind, "state")
    ]
    if not fields or any(placed.field.per not in ("column", "row") for placed in fields):
        return None
    down, across = (math.lcm(*sizes) for sizes in zip(*(placed.shape for placed in fields), strict=True))
    return down, across


def with_board_limits(scene: Scene, mounts: Mapping[str, Mount]) -> Scene:
    """The scene with the limits of its boards: the sides that they serve, their longest delays and tied cells."""
    bs, surfaces = scene.bs, list(scene.surfaces)
    for mount in mounts.values():
        sides = mount.layout.map.sides
        longest_s = max(high - low for low, high, _ in (delay_reach(mount.hardware, side) for side in sides))
        if mount.index:
            surfaces[mount.surface_index] = replace(
                surfaces[mount.surface_index],
                usable_sides=sides,
                max_delay_s=longest_s,
                phase_blocks=_shared(mount, "phase"),
                split_blocks=_shared(mount, "amplitude"),
            )
        else:
            bs = replace(bs, max_delay_s=longest_s)
    scene = replace(scene, bs=bs, surfaces=tuple(surfaces))
    weights = [user.weight for user in scene.users]
    if not (scene.reach * weights).any() and not (direct_gain(scene) * weights).any():
        raise InputError(
            "every user is on a side that the boards do not serve",
            "move a user, or use a board with both sides",
        )
    return scene
