"""Serves the page on 127.0.0.1, to whoever has its token and asks from the page itself."""

import asyncio
import os
import re
import secrets
import socket
import tempfile
import threading
import webbrowser
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Self

from aiohttp import WSMsgType, web
from pydantic import ValidationError

import risctl
from drivers.errors import PortBusy
from drivers.framing.spec import printable
from drivers.transaction import Outcome
from risctl.bench.model import Bench
from risctl.console.actions import Request, act
from risctl.console.ages import REFRESH_S
from risctl.console.controller import Controller
from risctl.console.lookup import Lookup
from risctl.console.messages import Problem
from risctl.console.preview import bench_source, with_places
from risctl.console.traces import Traces
from risctl.console.view import Page
from risctl.errors import LOG, InputError
from risctl.files.readings import iso_time
from risctl.lab.measuring.instruments import Reader
from risctl.parsing.text import json_text

_REDRAW_S = 0.1
_STATIC = {"console.js": "text/javascript", "grid.js": "text/javascript", "console.css": "text/css"}


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}", "pass --port 0 for any free one") from None


def _download(text: str, name: str) -> web.Response:
    return web.Response(text=text, headers={"Content-Disposition": f'attachment; filename="{name}"'})


class Console:
    """Holds the bench's ports and serves its page until it is closed. `outcomes` then has each board's state.

    With `watch`, or if another process has the ports, it leaves them alone for good.
    """

    def __init__(self, bench: Bench, port: int = 0, reader: Reader | None = None, watch: bool = False) -> None:
        bench.need_geometry("the console")
        self._first, self._source, self._token = bench, bench_source(bench), secrets.token_urlsafe(24)
        self._tabs: dict[web.WebSocketResponse, dict[str, str]] = {}
        self._launcher: Path | None = None
        self._loop, self._stale, self._closing = asyncio.new_event_loop(), asyncio.Event(), asyncio.Event()
        with ExitStack() as stack:
            stack.callback(self._loop.close)
            stack.callback(self._remove_launcher)
            listener = stack.enter_context(_listener(port))
            self._host = f"127.0.0.1:{listener.getsockname()[1]}"
            try:
                bench = bench if watch else stack.enter_context(risctl.connect(bench)).bench
            except PortBusy as error:
                LOG.warning("%s, so the console only watches", error)
                watch = True
            self._controller = Controller(bench, self._changed, reader, watch)
            stack.callback(self._controller.close)
            self._lookup = stack.enter_context(closing(Lookup(self._changed)))
            self._page, ready = Page(self._controller.snapshot(), self._lookup, self._token), Future[None]()
            thread = threading.Thread(target=self._loop.run_until_complete, args=[self._serve(listener, ready)])
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._loop.call_soon_threadsafe, self._closing.set)
            ready.result()
            self._held = stack.pop_all()

    @property
    def url(self) -> str:
        return f"http://{self._host}/?token={self._token}"

    @property
    def outcomes(self) -> Mapping[str, Outcome]:
        return self._controller.boards.outcomes

    def open_browser(self) -> None:
        """Anyone on this computer can read a browser's command line, so that names a private file which leads on.

        The file lasts until a tab has opened. It lies in the home folder, since a browser that is confined, as
        Ubuntu's are, can read neither the temporary folder nor a hidden one.
        """
        try:
            descriptor, name = tempfile.mkstemp(".html", "risctl-console-", Path.home())
            self._launcher = launcher = Path(name)
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                file.write(f'<!doctype html><meta http-equiv="refresh" content="0; url={self.url}">')
        except OSError as error:
            LOG.warning("cannot write to the home folder (%s), so open the printed address yourself", error.strerror)
            return
        if not webbrowser.open(launcher.as_uri()):
            self._remove_launcher()

    def _remove_launcher(self) -> None:
        if self._launcher:
            self._launcher.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _changed(self) -> None:
        with suppress(RuntimeError):  # a silent instrument may answer after the console has closed
            self._loop.call_soon_threadsafe(self._stale.set)

    @contextmanager
    def _going_on(self) -> Iterator[None]:
        """Whatever fails within is named on the page and in the terminal, and does not end the task."""
        try:
            yield
        except Exception as error:
            self._controller.failed(error)

    def _application(self) -> web.Application:
        @web.middleware
        async def guard(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            origin = f"http://{self._host}"
            if request.headers.get("Host") != self._host or request.headers.get("Origin", origin) != origin:
                return web.Response(status=403, text="The console answers only at the address that it printed.")
            if not secrets.compare_digest(
                request.query.get("token", "").encode(errors="replace"), self._token.encode()
            ):
                return web.Response(status=403, text="The token is missing or old. Open the address that was printed.")
            return await handler(request)

        async def harden(_: web.Request, response: web.StreamResponse) -> None:
            response.headers["Content-Security-Policy"] = (
                f"default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; "
                f"connect-src ws://{self._host}; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
            )
            response.headers.update(
                {"Referrer-Policy": "no-referrer", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
            )

        application = web.Application(middlewares=[guard])
        application.on_response_prepare.append(harden)
        application.add_routes([web.get("/socket", self._tab), web.get("/{name:[a-z12.]*}", self._file)])
        return application

    async def _serve(self, listener: socket.socket, ready: Future[None]) -> None:
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=1)
        try:
            await runner.setup()
            await web.SockSite(runner, listener).start()
        except Exception as error:
            ready.set_exception(error)
            return
        ready.set_result(None)
        chores = [asyncio.create_task(chore) for chore in (self._keep_looking(), self._keep_drawing())]
        await self._closing.wait()
        self._controller.stop()
        for chore in chores:
            chore.cancel()
        await asyncio.gather(*chores, *(tab.close() for tab in list(self._tabs)), return_exceptions=True)
        await runner.cleanup()

    def _refresh(self, is_changing: bool) -> None:
        """While the preview `is_changing`, as under a drag, only the boards are looked at, unless Live is on."""
        state = self._controller.snapshot()
        self._controller.refresh(with_reading=state.is_live or not is_changing)
        if not is_changing:
            self._lookup.refresh(state.preview, state.held)

    async def _keep_looking(self) -> None:
        """Each turn also redraws, so that the ages on the page go on, and each tab hears that the console lives."""
        while True:
            before = self._controller.preview
            await asyncio.sleep(REFRESH_S)
            with self._going_on():
                if self._tabs:
                    self._refresh(self._controller.preview is not before)
                else:
                    self._controller.listener.edit(Traces.paused)
            self._stale.set()

    async def _keep_drawing(self) -> None:
        while True:
            await self._stale.wait()
            self._stale.clear()
            await self._draw()
            await asyncio.sleep(_REDRAW_S)

    def _trace_file(self, request: web.Request, name: str) -> web.Response:
        """The reading and the user that a link names; by default the reading on show, of the first instrument."""
        traces, number = self._controller.listener.traces, request.query.get("reading")
        trace = traces.numbered(int(number)) if number and re.fullmatch(r"\d{1,12}", number) else None
        trace = traces.shown if number is None else trace
        user = request.query.get("user", trace.result.user if trace else "")
        if not (trace and user in trace.result.by_user and name in trace.files(user)):
            return web.Response(status=404, text="The console has no such page.")
        taken = re.sub(r"[-:]|\..*", "", iso_time(trace.time_s))
        return _download(trace.text(user, name), name.replace(".", f"-{printable(user)}-{taken}Z."))

    async def _file(self, request: web.Request) -> web.Response:
        name, preview = request.match_info["name"], self._controller.preview
        if not name:
            return web.Response(text=self._page.whole(), content_type="text/html")
        if name in _STATIC:
            text = (files("risctl.console") / "static" / name).read_text("utf-8")
            return web.Response(text=text, content_type=_STATIC[name])
        if name == "bench.toml":
            return _download(with_places(self._source, self._first, preview.bench), name)
        if name == "image.json":
            return _download(json_text(preview.image.document()), name)
        return self._trace_file(request, name)

    def _parts(self) -> tuple[dict[str, str], bool]:
        """The page's parts, and whether those are all. If the drawing fails, the parts that say so."""
        with self._going_on():
            return self._page.parts(self._controller.snapshot()), True
        with self._going_on():
            return self._page.frame(self._controller.snapshot()), False
        return {}, False

    async def _draw(self, asker: web.WebSocketResponse | None = None) -> None:
        """Send each tab the parts that have changed since it last got them, and tell the asker that it is answered."""
        if not self._tabs:
            return
        (parts, is_whole), messages = self._parts(), []
        for tab, shown in self._tabs.items():
            changed = {name: html for name, html in parts.items() if shown.get(name) != html}
            shown |= changed
            messages.append(tab.send_json({"parts": changed, "whole": is_whole, "answered": tab is asker}))
        await asyncio.gather(*messages, return_exceptions=True)

    def _answer(self, tab: object, text: str) -> None:
        try:
            act(self._controller, self._page, tab, Request.model_validate_json(text))
        except ValidationError:
            invalid = InputError("that is no valid code", "type a whole number, or nothing for the next code")
            self._controller.changes.refuse(invalid)
            self._controller.problem = Problem.of(invalid)
        except InputError as error:
            self._controller.problem = Problem.of(error)

    async def _tab(self, request: web.Request) -> web.WebSocketResponse:
        tab = web.WebSocketResponse(heartbeat=10, max_msg_size=1 << 16, compress=False, timeout=1)
        await tab.prepare(request)
        self._tabs[tab] = {}
        try:
            with self._going_on():
                self._remove_launcher()
            await self._draw(tab)
            async for message in tab:
                with self._going_on():
                    self._answer(tab, message.data if message.type == WSMsgType.TEXT else "")
                await self._draw(tab)
        finally:
            del self._tabs[tab]
            self._controller.release(tab)
            self._stale.set()
        return tab
