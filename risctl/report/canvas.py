"""Figures in one style, made without a display and written atomically."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from risctl.parsing.text import write_file

PICTURES = (".png", ".svg", ".pdf")
# Without parse_math, a $ in a user's name stays a $.
_STYLE: Any = {
    "text.parse_math": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "font.size": 9,
    "axes.formatter.useoffset": False,
}


@contextmanager
def canvas(
    target: Path | io.BytesIO, rows: int = 1, cols: int = 1, size: tuple[float, float] = (6.4, 4.0)
) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes, each `size` inches, saved on leaving the block."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((size[0] * cols, size[1] * rows), layout="constrained")
        yield figure, list(figure.subplots(rows, cols, squeeze=False).ravel())
        buffer = io.BytesIO() if isinstance(target, Path) else target
        figure.savefig(buffer, format=target.suffix[1:].lower() if isinstance(target, Path) else "png", dpi=120)
    if isinstance(target, Path):
        write_file(target, buffer.getvalue())
