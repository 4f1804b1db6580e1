"""Physics and optimisation of a wideband STAR-RIS link: arrays in, arrays out.

The supported names are listed in `__init__.pyi`. Equation numbers are those of Yan et al., arXiv 2310.13933.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
