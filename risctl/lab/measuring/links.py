"""Links to instruments and turntables, and their errors by name."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from drivers.errors import ConfigError, DriverError
from drivers.links.address import canonical
from drivers.links.link import Link
from drivers.links.opening import transport_for
from drivers.links.transport import LineSettings
from drivers.locks import locked
from drivers.mock.wire import MockTransport, Wire
from risctl.bench.mounts import MOCK
from risctl.errors import InputError


@contextmanager
def named_errors(what: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise InputError(f"{what}: {error}", error.hint) from None
    except DriverError as error:
        raise type(error)(f"{what}: {error}", error.hint) from error


def open_link(stack: ExitStack, name: str, address: str, line: LineSettings, mock: Callable[[], Wire]) -> Link:
    """The locked link to an instrument, which the stack closes."""
    if address == MOCK:
        return Link(name, MockTransport(mock()), line)
    stack.enter_context(locked([canonical(address)]))
    link = Link(name, transport_for(address, line), line, address)
    stack.callback(link.close)
    return link
