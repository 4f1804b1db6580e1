"""Fakes of other people's boards, written from their published facts. They share no code with the drivers."""

import os
import select
import socket
import threading
import time
from contextlib import contextmanager, suppress


@contextmanager
def running(step):
    """Calls `step` over and over in a thread."""
    stop = threading.Event()

    def loop():
        while not stop.is_set():
            with suppress(TimeoutError, ConnectionError):
                step()

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def on_pty(feed, deaf_s=0.0, on_open=lambda: None):
    """A device that resets when its port is opened, and then hears nothing for a while."""
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    name, state = os.ttyname(far), {"opened_at": None}
    os.close(far)
    watcher = select.poll()
    watcher.register(near, select.POLLIN)

    def step():
        events = sum(event for _, event in watcher.poll(2))
        if events & select.POLLHUP and not events & select.POLLIN:
            state["opened_at"] = None
            time.sleep(0.002)
            return
        if state["opened_at"] is None:
            state["opened_at"] = time.monotonic()
            on_open()
        if events & select.POLLIN:
            data = os.read(near, 4096)
            if time.monotonic() >= state["opened_at"] + deaf_s:
                os.write(near, feed(data) or b"")

    with running(step):
        yield name
        time.sleep(0.05)
    os.close(near)


@contextmanager
def on_tcp(serve):
    """One client at a time; the others queue."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.02)

        def step():
            with listener.accept()[0] as connection:
                connection.settimeout(5)
                serve(connection)

        with running(step):
            yield listener.getsockname()[1]


def crc16_modbus(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return crc.to_bytes(2, "little")


class Iiod:
    """A CN0566's two ADAR1000s: a phase counts only after set-up, and radiates only after the latch."""

    def __init__(self):
        self.enabled, self.loaded, self.phases = set(), {}, {}

    def serve(self, connection):
        with connection.makefile("rb") as stream:
            while line := stream.readline():
                verb, device, direction, channel, attribute, *length = line.decode().removesuffix("\r\n").split(" ")
                assert direction == "INPUT"
                if verb == "READ":
                    text = f"{self.loaded.get((device, channel), 0):.6f}\0"
                    connection.sendall(f"{len(text)}\n{text}\n".encode())
                    continue
                payload = stream.read(int(length[0])).decode()
                if attribute == "rx_enable":
                    self.enabled.add(device)
                elif attribute == "rx_load_spi":
                    self.phases |= {key: value for key, value in self.loaded.items() if key[0] == device}
                elif attribute == "phase" and device in self.enabled:
                    self.loaded[device, channel] = float(payload)
                else:
                    payload = None
                connection.sendall(b"%d\n" % (-22 if payload is None else len(payload)))


@contextmanager
def mmwall(fate=lambda number: "ok"):
    """DACs behind UDP, which answer to another port. `fate` may lose a request, or double or delay its reply."""
    volts, heard, timers = {}, [], []
    with socket.socket(type=socket.SOCK_DGRAM) as board, socket.socket(type=socket.SOCK_DGRAM) as spare:
        board.bind(("127.0.0.1", 0))
        board.settimeout(0.02)
        spare.bind(("127.0.0.1", 0))
        reply_to = spare.getsockname()
        spare.close()

        def step():
            frame = board.recv(99)
            heard.append(frame)
            what = fate(len(heard))
            if what != "lose" and len(frame) == 3 and 0xC8 <= frame[0] < 0xC8 + 40:
                volts[frame[0] - 0xC8] = int.from_bytes(frame[1:]) * 20 / 65536
                for delay_s in {"double": (0, 0.003), "late": (0.13,)}.get(what, (0,)):
                    timers.append(threading.Timer(delay_s, board.sendto, (b"\x06", reply_to)))
                    timers[-1].start()

        with running(step):
            yield f"udp://127.0.0.1:{board.getsockname()[1]}?reply={reply_to[1]}", volts
        for timer in timers:
            timer.join()
