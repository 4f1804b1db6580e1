"""What the console's server lets in and refuses, without a browser."""

import asyncio
import http.client
import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import aiohttp

from risctl.console.server import Console
from tests.risctl.console.support import SURFACE, codes_in
from tests.support import bench, run, write_bench


def exchange(url, *requests):
    """The messages after each request, from a thread that Playwright's loop does not occupy."""

    async def talk():
        async with aiohttp.ClientSession() as client, client.ws_connect(url.replace("/?", "/socket?")) as link:
            parts, statuses = (await link.receive_json())["parts"], []
            for request in requests:
                await link.send_str(request if isinstance(request, str) else json.dumps(request))
                while True:
                    parts |= (reply := await link.receive_json())["parts"]
                    if reply["answered"]:
                        break
                statuses.append(parts["messages"])
            return statuses

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, talk()).result()


def test_only_its_own_host_origin_and_token_get_in(serve):
    lab, console = serve()
    parts, found = urlsplit(console.url), lab.registers
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    upgrade["Sec-WebSocket-Key"] = "AAAAAAAAAAAAAAAAAAAAAA=="

    def status(path, query, **headers):
        connection = http.client.HTTPConnection(parts.netloc)
        connection.request("GET", f"{path}?{query}", headers=headers | (upgrade if path == "/socket" else {}))
        try:
            return connection.getresponse().status
        finally:
            connection.close()

    for path in ("/", "/console.js", "/bench.toml", "/image.json", "/socket"):
        assert status(path, parts.query, Origin=f"http://{parts.netloc}") == (101 if path == "/socket" else 200)
        assert {status(path, query) for query in ("", "token=", parts.query[:-1], "token=%C3%A9%ff")} == {403}
        assert status(path, parts.query, Host=f"other.test:{parts.port}") == 403
        for origin in ("null", "http://other.test", "http://127.0.0.1:1", f"https://{parts.netloc}"):
            assert status(path, parts.query, Origin=origin) == 403
    assert parts.hostname == "127.0.0.1" and lab.registers == found


def test_a_bad_or_stale_request_writes_nothing(serve):
    lab, console = serve()
    edit = {"do": "edit", "board": "ris", "field": "phase"}
    requests = ["", "[]", {"do": "send", "seen": 99}, {"do": "move", "user": "nobody"}, {"do": "field", "board": "x"}]
    requests += [{"do": "move", "user": "front", "place": {"x": value}} for value in ("nan", 1e300, "")]
    requests += [edit | {"row": -1}, edit | {"column": 8}, edit | {"field": "x"}]
    assert all("Remedy" in status for status in exchange(console.url, *requests))
    assert not codes_in(lab).any()


def test_a_missing_extra_and_a_taken_port_are_explained(stack, monkeypatch):
    write_bench(surface=SURFACE)
    taken = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    assert "--port 0" in run("console", "bench.toml", "--port", taken, status=2).stderr
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert "risctl[console]" in run("console", "bench.toml", status=2).stderr


def test_a_console_that_watches_leaves_the_boards_to_other_commands(stack):
    made = bench(surface=SURFACE)
    console = stack.enter_context(Console(made, watch=True))
    assert all("only watches" in status for status in exchange(console.url, {"do": "live", "on": True}, {"do": "tune"}))
    run("apply", "bench.toml")
    assert not console.outcomes
