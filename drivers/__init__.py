"""Links, board protocols, instruments and their mocks. Nothing here knows of beams.

The names exported here are what another package needs to add a driver (see docs/protocol.md).
"""

from drivers.boards.base import BoardSpec, DirectBoard
from drivers.errors import BadReply, ConfigError, DriverError, NoReply, WrongBoard
from drivers.mock.device import Device

__all__ = [
    "BadReply",
    "BoardSpec",
    "ConfigError",
    "Device",
    "DirectBoard",
    "DriverError",
    "NoReply",
    "WrongBoard",
]
