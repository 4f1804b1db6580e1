"""The results that carry rates."""

from dataclasses import dataclass

from risctl.files.image import Image
from risctl.files.settings import Settings


@dataclass(frozen=True, eq=False)
class Rates:
    """Rates in bit/s/Hz, summed over the subcarriers. `unserved` gives the reason for each user left at 0."""

    sum_rate: float
    user_rates: dict[str, float]
    unserved: dict[str, str]


@dataclass(frozen=True, eq=False)
class Evaluation(Rates):
    power_w: float


@dataclass(frozen=True, eq=False)
class Design(Rates):
    settings: Settings
    iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Compiled(Rates):
    """An image, and the rates that its decoded bytes give."""

    image: Image
    ideal: Rates

    @property
    def ideal_sum_rate(self) -> float:
        return self.ideal.sum_rate
