"""Links, board protocols, instruments and their mocks. Nothing here knows of beams.

The names in `__init__.pyi` are what another package needs to add a driver (see docs/protocol.md).
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
