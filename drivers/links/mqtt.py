"""MQTT: each write is one message to the command topic, and each read one from the reply topic."""

import os
import queue
import re
import threading
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from drivers.errors import ConfigError, DriverError, LinkLost
from drivers.links.serial_port import send_at_once
from drivers.links.transport import LineSettings

_ADDRESS = re.compile(
    r"mqtt://(?:([^:/@]+)(?::(.*))?@)?([\w.-]+)(?::(\d{1,5}))?/([^?#+\s]+)(?:\?reply=([^?#+&\s]+))?", re.IGNORECASE
)


@dataclass(frozen=True)
class MqttAddress:
    user: str | None
    host: str
    port: int
    topic: str
    reply: str | None

    @classmethod
    def parse(cls, address: str) -> "MqttAddress":
        found = _ADDRESS.fullmatch(address)
        if found is None or not 0 < int(found[4] or 1883) < 65536 or found[5] == found[6]:
            hint = 'write "mqtt://HOST:PORT/TOPIC?reply=TOPIC", with two different topics and no wildcard'
            raise ConfigError(f"{address!r} is no MQTT address", hint)
        user, topic, reply = (part and unquote(part) for part in (found[1], found[5], found[6]))
        return cls(user, found[3].lower(), int(found[4] or 1883), topic, reply)


def password_in(address: str | None) -> str | None:
    found = _ADDRESS.fullmatch(address or "")
    return unquote(found[2]) if found and found[2] is not None else None


class MqttTransport:
    """A retained message is an old one, and is never taken for a reply. Nothing is queued for a later connection."""

    def __init__(self, address: str, line: LineSettings) -> None:
        try:
            from paho.mqtt import client
        except ImportError:
            raise DriverError("paho-mqtt is not installed", 'install the extra: pip install ".[mqtt]"') from None
        self._paho: Any = client
        self._to, self._line = MqttAddress.parse(address), line
        self._client: Any = None
        self._password = line.password or password_in(address) or os.environ.get("RISCTL_MQTT_PASSWORD")
        self._messages: queue.Queue[bytes] = queue.Queue()
        self._ready, self._refusal = threading.Event(), ""

    def _unreachable(self, why: object) -> LinkLost:
        message = f"cannot reach the MQTT broker at {self._to.host}:{self._to.port}: {why}"
        return LinkLost(message, "check the address, and that the broker runs")

    def _on_connect(self, client: Any, _: object, __: object, reason: Any, *___: object) -> None:
        if reason.is_failure or self._to.reply is None:
            self._on_subscribe(client, None, None, [reason])
        else:
            client.subscribe(self._to.reply, qos=2)

    def _on_subscribe(self, _: object, __: object, ___: object, reasons: list[Any], *____: object) -> None:
        self._refusal = str(reasons[0]) if reasons[0].is_failure else ""
        self._ready.set()

    def _on_message(self, _: object, __: object, message: Any) -> None:
        if message.payload and not (message.retain or message.dup):
            self._messages.put(message.payload)

    def open(self) -> None:
        client = self._paho.Client(self._paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_connect, client.on_subscribe, client.on_message = (
            self._on_connect,
            self._on_subscribe,
            self._on_message,
        )
        client.on_socket_open = lambda _, __, connection: send_at_once(connection)
        client.connect_timeout = patience_s = max(self._line.connect_s, 1)
        if self._to.user is not None:
            client.username_pw_set(self._to.user, self._password)
        self._ready.clear()
        self._messages, self._refusal = queue.Queue(), ""
        try:
            client.connect(self._to.host, self._to.port)
        except OSError as error:
            raise self._unreachable(error) from None
        self._client = client
        client.loop_start()
        if not self._ready.wait(patience_s) or self._refusal:
            self.close()
            if not self._refusal:
                raise self._unreachable("it does not answer")
            hint = "give the user and password as mqtt://USER:PASSWORD@HOST, or set RISCTL_MQTT_PASSWORD"
            raise DriverError(f"the MQTT broker at {self._to.host} refuses: {self._refusal}", hint)

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.disconnect()
            client.loop_stop()
            client.on_connect = client.on_subscribe = client.on_message = client.on_socket_open = None

    def write(self, data: bytes) -> None:
        """It returns once the broker has the message. That says nothing of the board."""
        assert self._client is not None
        try:
            sent = self._client.publish(self._to.topic, data, qos=1)
            sent.wait_for_publish(max(self._line.timeout_s, 1))
            if sent.is_published():
                return
        except (RuntimeError, ValueError) as error:
            raise self._unreachable(error) from None
        raise self._unreachable("it did not take a message")

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        try:
            return self._messages.get(timeout=max(timeout_s, 0))
        except queue.Empty:
            if self._client is None or not self._client.is_connected():
                raise self._unreachable("the connection is lost") from None
            return b""
