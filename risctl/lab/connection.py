"""A bench whose ports stay open, for a program that pushes and measures many times."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.files.codebook import Entry
from risctl.files.image import Image
from risctl.lab.boards import registers
from risctl.lab.boards.opening import connected
from risctl.lab.boards.registers import Outcomes, Verification
from risctl.lab.boards.restoring import held_registers
from risctl.lab.learning.nulling import Sparing
from risctl.lab.measuring.instruments import Readers
from risctl.lab.measuring.measure import present_state
from risctl.lab.measuring.results import Measurement
from risctl.planning.aiming import Aimer, SideName
from risctl.planning.steer import Steered


class Lab:
    """The open boards of a `connect` block. Any function that is given `lab.bench` uses these ports too."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self._aimers: dict[tuple[str | None, SideName, bool], Aimer] = {}

    def __repr__(self) -> str:
        return f"<Lab: {', '.join(self.bench.boards)}; {'open' if self.bench.open_session else 'closed'}>"

    def _held(self) -> Bench:
        if not self.bench.open_session:
            raise InputError("the lab's ports are closed", "use it inside its `with risctl.connect(bench)` block")
        return self.bench

    def push(
        self,
        image: Image | Entry,
        boards: Sequence[str] | None = None,
        *,
        ignore_limits: bool = False,
        ignore_frequency: bool = False,
    ) -> Outcomes:
        """As `risctl.push`, with the same promise. A codebook's entry leaves the other boards as they are."""
        return registers.push(
            self._held(), image, boards=boards, ignore_limits=ignore_limits, ignore_frequency=ignore_frequency
        )

    def read(self) -> Image:
        """The active registers of every board that has a read-back."""
        return registers.read(self._held())

    def verify(self, image: Image | Entry, boards: Sequence[str] | None = None) -> Verification:
        """As `risctl.verify`."""
        return registers.verify(self._held(), image, boards)

    def steer(
        self,
        azimuth_deg: float,
        elevation_deg: float = 0.0,
        distance_m: float | None = None,
        *,
        side: SideName = "reflect",
        surface: str | None = None,
        allow_clipping: bool = False,
    ) -> Steered:
        """Push the beam from the base station to a direction, as a codebook has it. Other boards stay as they are.

        A beam that would break a user's `limit` is changed so that it does not; if that fails, it raises `LimitNotMet`.
        """
        bench = self._held()
        if (key := (surface, side, allow_clipping)) not in self._aimers:
            self._aimers[key] = Aimer(bench, surface, side, allow_clipping)
        aimer = self._aimers[key]
        data, gain_db = aimer.at(azimuth_deg, elevation_deg, distance_m)
        if bench.scene.has_limits and bench.session is not None:
            held = bench.joined(held_registers(bench.session))
            data = Sparing(bench, aimer, held)(data, (azimuth_deg, elevation_deg), distance_m)
            gain_db = aimer.gain_db(data, azimuth_deg, elevation_deg, distance_m)
        image = Image.of(bench, {aimer.mount.name: data}, aimed=True)
        registers.push_checked(bench, image, quick=True)
        return Steered(bench, image, gain_db)

    def measure(self, *, reader: Readers | None = None, points: int | None = None) -> Measurement:
        """One reading of the present state, beside its prediction. It is logged; the instrument stays set up."""
        return present_state(self._held(), reader, points)


@contextmanager
def connect(bench: Bench) -> Iterator[Lab]:
    """Lock, open and identify the bench's boards, and release them on every way out of the block.

    Nothing is written unless you ask. What was last pushed stays on the boards.
    """
    if bench.open_session:
        yield Lab(bench)
        return
    with connected(bench) as session:
        yield Lab(replace(bench, session=session))
