"""From the variables of a solver's sweep to the states of a cell: all but one of the variables must be fixed."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from risctl.display import some
from risctl.errors import InputError
from risctl.parsing.headings import Variation
from risctl.parsing.units import split_quantity
from sim.basics import Array

Traces: TypeAlias = dict[str, tuple[Array, Array]]
"""For each S-parameter, the rising frequencies in Hz (one NaN if the file gives none) and the complex values."""


@dataclass(frozen=True, eq=False)
class State:
    """One point of a sweep. It has a `code` if the file states one, and a `label` if the file has both."""

    traces: Traces
    code: int | None = None
    label: str = ""


def _key(name: str) -> str:
    return re.sub(r"[$_ ]", "", name).lower()


def _is_same(value: str, wanted: object) -> bool:
    """Whether a sweep variable's value is the one that the user asked for. `0` matches `0deg` and `0.0`."""
    try:
        (number, unit), (other, other_unit) = split_quantity(value), split_quantity(wanted)
    except InputError:
        return value == str(wanted)
    return math.isclose(number, other, rel_tol=1e-9) and (
        not (unit and other_unit) or unit.lower() == other_unit.lower()
    )


def _values(states: Sequence[Variation]) -> dict[str, list[str]]:
    """The distinct values of each sweep variable, in the file's order."""
    found: dict[str, dict[str, None]] = {}
    for name, value in (pair for state in states for pair in state):
        found.setdefault(name, {})[value] = None
    return {name: list(values) for name, values in found.items()}


@dataclass(frozen=True)
class Selection:
    """Which points of a solver's sweep are a cell's states.

    `fix` holds variables at one value each. With `combine`, each combination of the other variables is a state. `seen`
    collects the names of all variables that the files have.
    """

    fix: Mapping[str, object] = field(default_factory=dict)
    combine: bool = False
    seen: set[str] = field(default_factory=set)

    def _labels(self, states: Sequence[Variation], path: Path) -> dict[Variation, str]:
        """The states that match `fix`, each with a label made of the values that tell it from the other states."""
        fixed = {_key(name): value for name, value in self.fix.items()}
        for name, values in _values(states).items():
            self.seen.add(name)
            if _key(name) in fixed:
                states = [state for state in states if _is_same(dict(state).get(name, ""), fixed[_key(name)])]
                if not states:
                    message = f"{path} has no state with {name} = {fixed[_key(name)]}"
                    raise InputError(message, f"its values are {some(values, 12)}")
        varied = {name: values for name, values in _values(states).items() if len(values) > 1}
        if len(varied) > 1 and all(len(values) < len(states) for values in varied.values()) and not self.combine:
            swept = " and ".join(f"{name or 'label'} ({some(values)})" for name, values in varied.items())
            name, values = min(reversed(varied.items()), key=lambda pair: (not pair[0], len(pair[1])))
            option = f"--fix {name.replace(' ', '_')}={values[0]}"
            hint = f"fix all but one, as in {option}; if each combination is a state, pass --combine"
            raise InputError(f"{path} sweeps {swept}", hint)
        shown = {state: [pair for pair in state if pair[0] in varied] if varied else state for state in states}
        return {
            state: " ".join(f"{name}={value}" if name and len(pairs) > 1 else value for name, value in pairs)
            for state, pairs in shown.items()
        }

    def states(self, sweep: Mapping[Variation, State], path: Path) -> dict[str, State]:
        """The states that match `fix`, by their labels: in the order of their codes, or else in the file's order."""
        told_apart = {label: sweep[point] for point, label in self._labels(list(sweep), path).items()}
        found = dict(sorted(told_apart.items(), key=lambda pair: pair[1].code or 0))
        codes = [state.code for state in found.values() if state.code is not None]
        if codes and len(set(codes)) < len(found):  # as when a code is combined with another variable
            found = {label: State(state.traces) for label, state in told_apart.items()}
        labelled = {state.label: state for state in found.values() if state.label}
        return labelled if len(labelled) == len(found) else found

    def check_used(self, source: Path) -> None:
        for name in (name for name in self.fix if _key(name) not in map(_key, self.seen)):
            raise InputError(f"{source} sweeps no {name!r}", f"its variables are: {some(sorted(self.seen - {''}), 12)}")
