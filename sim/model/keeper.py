"""Results that an object works out once for each key, and that go when the object does."""

from collections.abc import Callable
from typing import TypeVar, cast

Result = TypeVar("Result")


class Keeper:
    def kept(self, key: object, make: Callable[[], Result]) -> Result:
        """The result of `make`, which is called only the first time that this key is asked for."""
        results = vars(self).setdefault("_results", {})
        if key not in results:
            results[key] = make()
        return cast("Result", results[key])
