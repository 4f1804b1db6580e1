"""What every kind of term has: its formula, its prior and derivative, its first guess, and the words that report it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from sim.basics import Array
from sim.model.hardware import Hardware
from sim.model.values import Place, Term

if TYPE_CHECKING:
    from sim.model.bench import BenchModel
    from sim.model.linearised import Block, Forward
    from sim.model.readings import Batch, Site
    from sim.model.room import Room
    from sim.model.unknowns import Coverage, Part, Unknown

Changes = dict[Term, Array]
"""New values of some terms."""
ODDS = 100.0
"""A term is added or reported only if the readings favour it at these odds."""


class Fitting(Protocol):
    """A fit under way, as the kinds of term see it."""

    @property
    def model(self) -> "BenchModel": ...

    @property
    def coverage(self) -> "Coverage": ...

    @property
    def unknowns(self) -> Mapping[Term, "Unknown"]: ...

    def estimate(self, term: Term) -> tuple[Array, Array, Array]:
        """For each real number of a term: its offset from its prior's mean, its variance, and its prior's variance."""

    def pulls(self, batches: Sequence["Batch"]) -> Iterable[tuple["Block", Array]]:
        """Each block with a factor (M, P). A change of the field improves the fit by the real part of their product."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """An `unknown` that the fit lacks. It is taken at these `odds` or better, and `added` gives the changed terms."""

    unknown: "Unknown"
    added: Callable[["BenchModel"], Changes]
    odds: float = ODDS


class Kind:
    """One way in which a bench can differ from its description. A kind overrides only the methods that concern it.

    It owns the terms that have its `names`, and `words` is what a report calls it. What a kind that is `of_boards`
    has learnt still holds after something on the bench was moved. One that `is_optional` is only in a model whose
    readings call for it.
    """

    names: tuple[str, ...] = ()
    words = ""
    of_boards = is_optional = False

    # The formula. Each method is a point of the signal's way at which a term can act.

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        """The board of the array with this index, with this kind's flaws on top of those that it has."""
        return board

    def on_antennas(self, model: "BenchModel", index: int, frequencies_hz: Array) -> Array | None:
        """A factor (M, Nt) on the way from each antenna of the base station to a surface."""
        return None

    def on_side(self, model: "BenchModel", index: int, side: int, frequencies_hz: Array) -> Array | None:
        """A factor (M, N) on the way from each cell of a surface's side to every place."""
        return None

    def on_way(self, room: "Room", frequencies_hz: Array) -> Array | None:
        """A factor (M, N or 1) on the way from each cell to one place."""
        return None

    def wave(self, room: "Room", frequencies_hz: Array) -> Array | None:
        """What this kind adds (M, N) to the line of sight from each cell to one place, which counts as 1."""
        return None

    def static(self, room: "Room", frequencies_hz: Array) -> Array | None:
        """A path (M, Nt or 1) from each antenna to one place, in units of the path through the surface's centre."""
        return None

    def on_cable(self, model: "BenchModel", place: Place, chain: int, frequencies_hz: Array) -> Array | float:
        """What this kind adds (M,) to the logarithm of a reading at a place."""
        return 0.0

    def on_run(self, model: "BenchModel", batch: "Batch") -> Array | float:
        """What it adds (M or 1, P or 1) to the logarithm of the readings of one run only."""
        return 0.0

    # The fit, in the order in which these are called.

    def prepared(self, coverage: "Coverage") -> Changes:
        """Gives this kind's terms the shapes that the readings need."""
        return {}

    def guess(self, coverage: "Coverage", runs: Sequence["Site"]) -> Changes:
        """First values from new runs, for terms that may be anywhere. Gauss-Newton finds only the nearest optimum."""
        return {}

    def unknowns(self, coverage: "Coverage") -> Iterable["Unknown"]:
        """The terms that the readings can tell, each with its prior and its derivative."""
        return ()

    def tidied(self, model: "BenchModel") -> Changes:
        """After a step, the same values in their usual ranges."""
        return {}

    def candidates(self, fit: Fitting) -> Iterable[Candidate]:
        """Further parts that the fit may try, beside the optional unknowns."""
        return ()

    def revised(self, fit: Fitting) -> Changes:
        """Other values that fit clearly better, and that no small step would reach."""
        return {}

    def pruned(self, fit: Fitting) -> Changes:
        """Values that the finished fit has shown to be at their limit, and that are then held there."""
        return {}

    def finished(self, coverage: "Coverage") -> Changes:
        """Terms that are worked out from the fitted ones."""
        return {}

    # What is said of it.

    def unread_power(self, forward: "Forward", block: "Block") -> Array | float:
        """The mean power (M, P or 1) of a field that this kind may add where it was not measured."""
        return 0.0

    def report(self, model: "BenchModel", part: "Part", shown: set[Term], fields: Sequence[str]) -> Iterable[str]:
        """What was found of one side or chain. The `shown` terms are clearly not 0; `fields` names the controls."""
        return ()

    def doubts(self, coverage: "Coverage") -> Iterable[str]:
        """Sentences on what these readings could not show of this kind."""
        return ()
