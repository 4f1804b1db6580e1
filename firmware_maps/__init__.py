"""The shipped register maps (*.toml) and the C core for a new board (core/). Data only."""

__all__: list[str] = []
