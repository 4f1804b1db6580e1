"""What `diagnose` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from risctl.display import Shown, Summary, some, table
from risctl.lab.diagnosis.words import drawing, letter, map_lines
from risctl.maps.layout import Layout
from risctl.maps.schema import Fault


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Shown):
    """The `faults` that so many `readings` have shown, beside the `known` ones that the maps describe already.

    `unseen` says what no instrument could test. `doubts` are readings that neither a healthy board nor any fault
    explains; with those, the bench is not `healthy` either.
    """

    readings: int
    faults: list[Fault]
    known: list[Fault] = field(default_factory=list)
    unseen: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    map_lines: dict[str, list[str]] = field(default_factory=dict)
    """For each array with a new fault, the [[fault]] tables that describe it as it is."""
    layouts: Mapping[str, Layout] = field(default_factory=dict)

    @classmethod
    def of(cls, readings: int, found: list[Fault], layouts: Mapping[str, Layout], **words: list[str]) -> "Diagnosis":
        """Parts the faults that were `found` into new and known ones."""
        lines, known, notes = {}, list[Fault](), words.pop("notes", [])
        for name, layout in layouts.items():
            own = [fault for fault in found if fault.array == name]
            known += [fault for fault in own if any(fault.is_same(other) for other in layout.faults)]
            missing = [other for other in layout.faults if not any(fault.is_same(other) for fault in own)]
            if missing:
                kinds = some(" of ".join(filter(None, (fault.kind, fault.field))) for fault in missing)
                notes.append(f"The map of {name} has faults that did not show ({kinds}). Remove any that are repaired.")
            if any(fault not in known for fault in own):
                lines[name] = map_lines(own)
        new = [fault for fault in found if fault not in known]
        return cls(readings, new, known, notes=notes, map_lines=lines, layouts=layouts, **words)

    @property
    def healthy(self) -> bool:
        return not self.faults and not self.doubts

    def _brief(self) -> str:
        return "healthy" if self.healthy else some([*(fault.description for fault in self.faults), *self.doubts])

    def tables(self) -> list[Summary]:
        lettered = [(letter(number), fault) for number, fault in enumerate(self.faults)]
        notes = [f"Doubt: {doubt}." for doubt in self.doubts]
        notes += [f"Known to the map of {fault.array}: {fault.description}." for fault in self.known]
        notes += [*(f"Not seen: {words}." for words in self.unseen), *self.notes]
        for name, lines in self.map_lines.items():
            where = "in place of its [[fault]] tables" if self.layouts[name].faults else "at its end"
            notes += [f"To work on until the repair, give {name} a map of its own with these lines {where}:", *lines]
        if not self.faults:
            verdict = ["healthy" if self.healthy else "in doubt", self.readings]
            return [table("Diagnosis", ["result", "readings"], [verdict], notes)]
        rows = [[mark, fault.array, fault.kind, fault.description, fault.remedy] for mark, fault in lettered]
        boards = [
            drawing(name, self.layouts[name], [(mark, fault) for mark, fault in lettered if fault.array == name])
            for name in self.map_lines
        ]
        return [
            *boards,
            table(f"Faults in {self.readings} readings", ["", "array", "kind", "fault", "remedy"], rows, notes),
        ]
