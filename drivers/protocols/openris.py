"""OpenRIS tiles over TCP (github.com/jimrains/OpenRIS)."""

from drivers.errors import BadReply, ConfigError, LinkLost
from drivers.framing.spec import BoardSpec
from drivers.links.link import Link
from drivers.links.turn import next_in_line
from drivers.mock.device import Device
from drivers.mock.third_party import OpenRisDevice
from drivers.protocols.base import DirectBoard

_CHOICES = {
    "corner": ("top-left", "top-right", "bottom-left", "bottom-right"),
    "polarisation": ("both", "first", "second"),
}


class OpenRis(DirectBoard):
    """The registers hold one bit an element, row by row, least significant bit first.

    Options: `tiles`, their numbers from left to right; `corner`, where a tile's element (1, 1) lies seen
    from the front; `polarisation`, which digit of each pair is driven (the other is sent as 0).
    """

    reads_back = False
    tcp_only = True
    default_nodes = (1, 2, 3)
    known_options = frozenset({"tiles", *_CHOICES})

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        self._corner, self._polarisation = (spec.options.get(key, allowed[0]) for key, allowed in _CHOICES.items())
        for key, allowed in _CHOICES.items():
            if spec.options.get(key, allowed[0]) not in allowed:
                raise ConfigError(f"option {key} is {spec.options[key]!r}", f"choose from: {', '.join(allowed)}")
        self._tiles = tiles = spec.options.get("tiles", [1]) if spec.node is None else [spec.node]
        if not isinstance(tiles, list) or any(
            type(t) is not int or not 1 <= t <= 3 or tiles.count(t) > 1 for t in tiles
        ):
            raise ConfigError(f"option tiles is {tiles!r}", "list different tiles from 1 to 3, such as [1, 2]")
        self.node = None if tiles == [1] and spec.node is None else tiles[0]
        if spec.shape != (16, 16 * len(tiles)) or spec.size != 32 * len(tiles):
            hint = "make `elements` [16, 16 × tiles], and list the tiles as options = { tiles = [1, 2] }"
            raise ConfigError(f"{len(tiles)} tile(s) of 16 × 16 one-bit elements do not make {list(spec.shape)}", hint)

    def mock(self) -> Device:
        return OpenRisDevice(self._tiles)

    def connect(self, patient: bool = False) -> None:
        if not self.link.is_open:
            try:
                with next_in_line(self.link.address, max(self.link.line.connect_s, self.link.line.timeout_s)):
                    super().connect(patient)
            except BaseException:
                self.link.close()
                raise

    def identify(self) -> None:
        """The server answers nothing but a configuration, so there is no handshake."""

    def _elements(self, place: int) -> list[int]:
        """The register bit of each pair of a tile's message. Line i is column i; its pairs run from row 16 to row 1."""
        rows = range(16) if self._corner.startswith("bottom") else range(15, -1, -1)
        cols = range(16) if self._corner.endswith("left") else range(15, -1, -1)
        return [row * self.spec.shape[1] + 16 * place + col for col in cols for row in rows]

    def preview(self, data: bytes) -> list[bytes]:
        """One message a tile."""
        bits, messages = int.from_bytes(data, "little"), []
        pair = {"both": "{0} {0}", "first": "{0} 0", "second": "0 {0}"}[self._polarisation]
        for place, tile in enumerate(self._tiles):
            pairs = [pair.format(bits >> bit & 1) for bit in self._elements(place)]
            lines = (" ".join(pairs[start : start + 16]) for start in range(0, 256, 16))
            messages.append(f"{tile:02d}{';'.join(lines)}".encode())
        return messages

    def registers_of(self, device: Device) -> bytes:
        bits = 0
        for place, tile in enumerate(self._tiles):
            digits = device.active[512 * (tile - 1) + (self._polarisation == "second") : 512 * tile : 2]
            bits |= sum((digit & 1) << bit for digit, bit in zip(digits, self._elements(place), strict=True))
        return bits.to_bytes(self.spec.size, "little")

    def recover(self) -> None:
        """Replies have no tag and the server hangs up after a `b`; only a new connection is surely in step."""
        self.link.close()
        self.connect(patient=True)

    def write_once(self, data: bytes) -> None:
        self.connect(patient=True)
        for message in self.preview(data):
            try:
                self.link.drain()
                self.link.send(message, 1)
                reply = self.link.read_exactly(1)
            except LinkLost as error:
                raise BadReply(str(error), error.hint) from error
            if reply != b"a":
                raise BadReply(f"tile {message[:2].decode()} answered {reply!r}, not b'a'", "restart the tile server")
