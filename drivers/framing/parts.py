"""The chips of a board, by kind: what each kind is sent besides its slots, and which chip select it hangs on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from drivers.errors import ConfigError
from drivers.framing.command import Command
from drivers.framing.spec import Slot
from drivers.framing.templates import Template

Place = Mapping[str, int]
"""One chip: the number of its chip `select` on the board, and as `chip` its own number in the commands."""
Order = tuple[Template, Place]
"""A command that carries no slot, and the chip that it goes to."""


@dataclass(frozen=True)
class Status:
    """A query that shows whether the outputs are on: the bits `mask` of its reply's code then equal `good`."""

    read: Template
    reply: Template
    mask: int
    good: int
    fault: str
    hint: str


def chip_of(place: Mapping[str, object]) -> tuple[object, object]:
    """What tells the chip of a slot, or of an order, from all others of its board."""
    return place.get("select", 0), place.get("chip", 0)


@dataclass(frozen=True, eq=False)
class Part:
    """One kind of chip. A board that names no parts is a single one, without a `name`."""

    name: str
    commands: Sequence[Command]
    setup: Sequence[Template]
    latch: Sequence[Template]
    wake: Sequence[Template]
    mute: Sequence[Template]
    status: Sequence[Status]
    identify: Template | None
    identity: str
    identity_frame: Template | None

    @cached_property
    def chips(self) -> list[Place]:
        places = (slot.place for command in self.commands for slot in command.slots)
        found = {(place.get("select", 0), place.get("chip", 0)) for place in places}
        return [{"select": select, "chip": chip} for select, chip in sorted(found)]

    @cached_property
    def _first_on_each_select(self) -> list[Place]:
        first = {chip["select"]: chip for chip in reversed(self.chips)}
        return [first[select] for select in sorted(first)]

    def hearers(self, template: Template) -> list[Place]:
        """A command with a `{chip}` goes to each chip, and any other once to each chip select."""
        return self.chips if "chip" in template.names else self._first_on_each_select

    def orders(self, templates: Sequence[Template]) -> list[Order]:
        return [(template, chip) for template in templates for chip in self.hearers(template)]

    def slotless_requests(self) -> Iterator[Template]:
        queries = (self.identify, *(status.read for status in self.status))
        return filter(None, (*queries, *self.wake, *self.mute, *self.setup, *self.latch))


def tells_apart(command: Command, names: Sequence[str]) -> bool:
    """Whether each of the command's slots has other values for those of the names that are part of a place."""
    named = [name for name in names if name in command.slots[0].place]
    return len({tuple(slot.place[name] for name in named) for slot in command.slots}) == len(command.slots)


def _chip_number(command: Command, slot: Slot) -> int:
    """Each chunk of a frame counts as one chip."""
    return slot.place.get("chip", slot.place["index"] if command.group is None else 0)


def chip_count(command: Command) -> int:
    return 1 + max(_chip_number(command, slot) for slot in command.slots)


def needs_own_selects(commands: Sequence[Command]) -> bool:
    """Whether some command is the same for several chips, so that only their chip selects tell them apart."""
    return any(
        "chip" in command.slots[0].place and not tells_apart(command, template.names)
        for command in commands
        for template in filter(None, (command.write, command.read))
    )


def on_selects(command: Command, first_select: int, per_select: object, own_selects: bool) -> Command:
    """The command with a chip select in each slot's place.

    With `per_select`, so many chips share each select, and are numbered from 0 on it. Otherwise all share one, unless
    they have their `own_selects`.
    """
    if per_select is not None and (type(per_select) is not int or per_select < 1):
        raise ConfigError(f"per_select is {per_select!r}", "give the number of chips that share one chip select")
    slots = []
    for slot in command.slots:
        number, place = _chip_number(command, slot), dict(slot.place)
        select = number if own_selects else 0
        if per_select:
            select, address = divmod(number, per_select)
            place |= {"chip": address} if "chip" in place else {}
        slots.append(Slot(slot.bits, place | {"select": first_select + select}))
    return replace(command, slots=tuple(slots))
