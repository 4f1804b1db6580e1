"""Boards with two polarisations: one steers the link, and the other one's fields are given the same beam."""

from dataclasses import replace

import numpy as np

from risctl.errors import InputError
from risctl.maps.fields import Following, MapField
from risctl.maps.load import BoardMap
from sim.basics import Array
from sim.quantize.nearest import best_codes, nearest_values


def _job(field: MapField) -> tuple[object, ...]:
    return field.spec.controls, field.sides, field.spec.layer, field.per


def _nearest_codes(leader: MapField, field: MapField) -> Array:
    """For each of the leader's codes, the code of this field that acts most alike in the middle of their tables."""
    if field.spec.controls == "delay" and field.values is not None and leader.values is not None:
        return nearest_values(field.values[: len(field.raw)], leader.values[: len(leader.raw)])
    wanted, own = (one.table[:, one.table.shape[1] // 2] for one in (leader, field))
    cost = (np.abs(own) ** 2).sum(0) / 2
    return best_codes(lambda part: (wanted[:, part].conj().T @ own).real - cost, wanted.shape[1], own.shape[1])[0]


def polarised(board: BoardMap, polarisation: str) -> BoardMap:
    """The map for a link of this polarisation. Each field of the other one follows the field that has its job."""
    leaders, fields = [field for field in board.fields if field.spec.polarisation == polarisation], []
    for field in board.fields:
        if field.spec.polarisation in (None, polarisation):
            fields.append(field)
        elif leader := next((one for one in leaders if _job(one) == _job(field)), None):
            leaders.remove(leader)
            fields.append(replace(field, follows=Following(leader.name, _nearest_codes(leader, field))))
        else:
            message = f"{board.path.name}: field[{field.name}] has no twin for the link's polarisation {polarisation!r}"
            raise InputError(message, "add that field, remove `polarisation` from this one, or set link.polarisation")
    return replace(board, fields=tuple(fields))


def fields_in_series(board: BoardMap) -> list[str]:
    """The names of phase fields that share a side and a layer, though no polarisation tells them apart."""
    phases = [field for field in board.fields if field.spec.controls == "phase" and field.spec.polarisation is None]
    return [field.name for field in phases if sum(_job(other) == _job(field) for other in phases) > 1]
