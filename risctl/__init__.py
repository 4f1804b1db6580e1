"""From a STAR-RIS bench description to verified registers on its boards.

The supported names are listed in `__init__.pyi` and described in docs/api.md. Each is imported on first use,
so that the command line starts quickly.
"""

import importlib.util
from pathlib import Path

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _check_siblings() -> None:
    """risctl's other packages have common names, which a user's own file can hide."""
    home = Path(__file__).parent.parent
    for name in ("sim", "drivers", "firmware_maps"):
        spec = importlib.util.find_spec(name)
        origin = spec.origin if spec else None
        if origin and Path(origin).resolve() != (home / name / "__init__.py").resolve():
            raise ImportError(f"{origin} hides risctl's own package {name!r}. Rename it, or run from another folder.")


_check_siblings()
