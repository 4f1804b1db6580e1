"""From a STAR-RIS bench description to verified registers on its boards.

The names in `__all__` are the supported interface; see docs/api.md. Each is imported on first use,
so that the command line starts quickly.
"""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drivers.errors import DriverError
    from drivers.mock.wire import Faults
    from drivers.transaction import Interrupted, PushFailed
    from risctl.errors import InputError
    from risctl.files.bench import Bench, init_bench, load_bench
    from risctl.files.image import Image, load_image
    from risctl.files.settings import Settings, load_settings
    from risctl.lab.boards import apply, list_ports, push, read, selftest, verify
    from risctl.lab.demo import demo
    from risctl.lab.measure import measure, play
    from risctl.lab.mocks import MockLab
    from risctl.lab.tune import tune
    from risctl.maps.catalog import check_map, list_maps
    from risctl.maps.export import export_map
    from risctl.studies.budget import budget
    from risctl.studies.loss import loss
    from risctl.studies.pattern import pattern
    from risctl.studies.reproduce import reproduce
    from risctl.studies.sweep import sweep
    from risctl.workflows.calibrate import calibrate
    from risctl.workflows.codebook import codebook, load_codebook
    from risctl.workflows.compile import compile_image, decode
    from risctl.workflows.design import design, evaluate
    from risctl.workflows.export import export_image
    from risctl.workflows.steer import steer

__all__ = [
    "Bench",
    "DriverError",
    "Faults",
    "Image",
    "InputError",
    "Interrupted",
    "MockLab",
    "PushFailed",
    "Settings",
    "apply",
    "budget",
    "calibrate",
    "check_map",
    "codebook",
    "compile_image",
    "decode",
    "demo",
    "design",
    "evaluate",
    "export_image",
    "export_map",
    "init_bench",
    "list_maps",
    "list_ports",
    "load_bench",
    "load_codebook",
    "load_image",
    "load_settings",
    "loss",
    "measure",
    "pattern",
    "play",
    "push",
    "read",
    "reproduce",
    "selftest",
    "steer",
    "sweep",
    "tune",
    "verify",
]

_HOMES = {
    "drivers.errors": "DriverError",
    "drivers.mock.wire": "Faults",
    "drivers.transaction": "Interrupted PushFailed",
    "risctl.errors": "InputError",
    "risctl.files.bench": "Bench init_bench load_bench",
    "risctl.files.image": "Image load_image",
    "risctl.files.settings": "Settings load_settings",
    "risctl.lab.boards": "apply list_ports push read selftest verify",
    "risctl.lab.demo": "demo",
    "risctl.lab.measure": "measure play",
    "risctl.lab.mocks": "MockLab",
    "risctl.lab.tune": "tune",
    "risctl.maps.catalog": "check_map list_maps",
    "risctl.maps.export": "export_map",
    "risctl.studies.budget": "budget",
    "risctl.studies.loss": "loss",
    "risctl.studies.pattern": "pattern",
    "risctl.studies.reproduce": "reproduce",
    "risctl.studies.sweep": "sweep",
    "risctl.workflows.calibrate": "calibrate",
    "risctl.workflows.codebook": "codebook load_codebook",
    "risctl.workflows.compile": "compile_image decode",
    "risctl.workflows.design": "design evaluate",
    "risctl.workflows.export": "export_image",
    "risctl.workflows.steer": "steer",
}


def _check_siblings() -> None:
    """risctl's other packages have common names, which a user's own file can hide."""
    home = Path(__file__).parent.parent
    for name in ("sim", "drivers", "firmware_maps"):
        spec = importlib.util.find_spec(name)
        origin = spec.origin if spec else None
        if origin and Path(origin).resolve() != (home / name / "__init__.py").resolve():
            raise ImportError(f"{origin} hides risctl's own package {name!r}. Rename it, or run from another folder.")


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module 'risctl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


_check_siblings()
