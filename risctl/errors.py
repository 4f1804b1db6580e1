"""Bad input, and where warnings go."""

import difflib
import logging
import typing
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from drivers.errors import ConfigError, redacted
from drivers.errors import DriverError as DriverError

LOG = logging.getLogger("risctl")


class InputError(ValueError):
    """Bad input, found before any board is written. `hint` is the remedy."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(redacted(message))
        self.hint = hint

    def at(self, place: object) -> "InputError":
        """The same error, with the file or key where it arose in front."""
        return InputError(f"{place}: {self}", self.hint)


class LimitNotMet(InputError):
    """No codes were found that keep a user under its `limit`. The command exits 1."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts the file or key in front of any bad input that is found in the block, a driver's options included."""
    try:
        yield
    except (InputError, ConfigError) as error:
        raise InputError(f"{place}: {error}", error.hint) from None


def suggest(word: str, options: Iterable[str]) -> str:
    """A hint for a word that is not among the options."""
    by_lower = {option.lower(): option for option in options}
    if close := difflib.get_close_matches(word.lower().strip(), by_lower, 1):
        return f"did you mean {by_lower[close[0]]!r}?"
    return f"choose from: {', '.join(by_lower.values())}"


def check_choice(what: str, word: str, options: Collection[str]) -> None:
    if word not in options:
        raise InputError(f"there is no {what} {word!r}", suggest(word, options))


def check_option(what: str, word: str, literal: object) -> None:
    """As `check_choice`, among the values of a `Literal` type."""
    check_choice(what, word, typing.get_args(literal))
