"""Finds the driver for a protocol's name."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from drivers.errors import ConfigError
from drivers.protocols.base import Board
from drivers.protocols.described import BinaryBoard, TextBoard
from drivers.protocols.native import NativeBoard
from drivers.protocols.open_source_ris import OpenSourceRis
from drivers.protocols.openris import OpenRis
from drivers.protocols.spi import ChainBoard, SpiBoard

_BUILT_IN: dict[str, type[Board]] = {
    "risctl": NativeBoard,
    "open-source-ris": OpenSourceRis,
    "openris": OpenRis,
    "text": TextBoard,
    "binary": BinaryBoard,
}


def spi_driver_for(protocol: str, options: Mapping[str, Any], has_miso: bool) -> type[SpiBoard]:
    if protocol != "binary":
        raise ConfigError(
            f"the protocol {protocol!r} cannot go over SPI", 'describe the transfers with name = "binary"'
        )
    return ChainBoard if options.get("loopback") and has_miso else SpiBoard


def driver_for(protocol: str) -> type[Board]:
    """A built-in driver, or one that a package offers in the entry-point group `risctl.drivers`."""
    if protocol in _BUILT_IN:
        return _BUILT_IN[protocol]
    offered = entry_points(group="risctl.drivers")
    if protocol not in offered.names:
        known = ", ".join(sorted({*_BUILT_IN, *offered.names}))
        raise ConfigError(
            f"no driver speaks the protocol {protocol!r}", f"install its package, or choose from: {known}"
        )
    try:
        driver = offered[protocol].load()
    except (ImportError, AttributeError) as error:
        raise ConfigError(f"the driver for {protocol!r} does not load: {error}", "reinstall its package") from error
    if not (isinstance(driver, type) and issubclass(driver, Board)):
        raise ConfigError(
            f"the entry point {protocol!r} is not a driver", "point it at a subclass of drivers.DirectBoard"
        )
    return driver
