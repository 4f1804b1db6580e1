"""Text, units, TOML, JSON and CSV as people write them."""

import lazy_loader

# So that the command line can name these without loading them for its help.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
