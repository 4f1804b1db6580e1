"""Progress of long runs, and the journal that lets them go on after an interruption."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from risctl.errors import LOG, InputError

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


class Journal:
    """Results by key, in `OUTPUT.partial`, a JSON line each. A key must cover all that its result depends on."""

    def __init__(self, output: Path | None) -> None:
        self._path = output and output.with_name(output.name + ".partial")
        self.results: dict[str, Any] = {}
        if self._path and self._path.is_file():
            for line in self._path.read_bytes().splitlines():
                try:
                    key, value = json.loads(line)
                    self.results[key] = value
                except (ValueError, TypeError):
                    continue  # the line that an interruption cut short
            LOG.info("going on from %s", self._path)

    def add(self, key: str, value: Any) -> None:
        self.results[key] = value
        if self._path:
            try:
                with self._path.open("a", encoding="ascii") as file:
                    file.write("\n" + json.dumps([key, value]))
            except OSError as error:
                raise InputError(
                    f"cannot write {self._path}: {error.strerror}", "check the folder and the free space"
                ) from None

    def finish(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
