from .errors import BadReply as BadReply
from .errors import ConfigError as ConfigError
from .errors import DriverError as DriverError
from .errors import NoReply as NoReply
from .errors import WrongBoard as WrongBoard
from .framing.spec import BoardSpec as BoardSpec
from .mock.device import Device as Device
from .protocols.base import DirectBoard as DirectBoard
