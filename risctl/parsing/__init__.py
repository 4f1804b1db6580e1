"""Text, units, TOML, JSON and CSV as people write them."""
