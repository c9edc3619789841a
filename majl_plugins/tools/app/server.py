"""Serving the page to this computer alone, with no file but its own results."""

import json
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Thread
from typing import Any

import gradio as gr
import uvicorn
from fastapi import FastAPI
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from majl_plugins.core.errors import MajlError
from majl_plugins.tools.app.page import FILE_ROUTE, STYLE, Page

HOST = "127.0.0.1"
_API = "/gradio_api/"
# Gradio has many more routes. Some of them fetch any address that they are given.
_READ_ROUTES = ("queue/data", "heartbeat/", "upload_progress", "info", "app_id")
_POST_ROUTES = ("upload", "queue/join", "cancel")
# What a form adds to an upload, and all that a press of a button may send.
_MESSAGE_BYTES = 64_000
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'self'"


@contextmanager
def serving(port: int | None, most_megabytes: int) -> Iterator[str]:
    """Serve the page, and give its address. The songs and their results go when this ends.

    Without a `port` it takes Gradio's usual one, or else any that is free.
    """
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(port))
        port = listener.getsockname()[1]
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="majl-"))).resolve()
        stack.enter_context(_own_settings(folder))
        (results := folder / "results").mkdir()
        page = Page(results, most_megabytes)
        app = gr.mount_gradio_app(
            FastAPI(openapi_url=None),
            page.blocks,
            "/",
            server_name=HOST,
            server_port=port,
            allowed_paths=[str(results)],
            max_file_size=most_megabytes << 20,
            theme=gr.themes.Default(font=["system-ui", "sans-serif"], font_mono=["monospace"]),
            css=STYLE,
            footer_links=[],
            run_history=False,
            enable_monitoring=False,
            ssr_mode=False,
            mcp_server=False,
        )
        guarded = _Guard(app, port, folder, results, most_megabytes)
        server = uvicorn.Server(
            uvicorn.Config(
                guarded,
                log_config=None,
                log_level="critical",
                ws="none",
                timeout_graceful_shutdown=1,
            )
        )
        thread = Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            while not server.started:
                if not thread.is_alive():
                    raise MajlError("The page's server did not start.")
                time.sleep(0.02)
            yield f"http://{HOST}:{port}/"
        finally:
            server.should_exit = True
            page.close()
            thread.join(10)


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((HOST, 7860 if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise MajlError(f"Port {port} cannot be used: {error.strerror}. Give another.") from error


@contextmanager
def _own_settings(folder: Path) -> Iterator[None]:
    """Variables that were set for other Gradio apps must not share this one, or open folders."""

    def take_out() -> dict[str, str]:
        return {key: os.environ.pop(key) for key in list(os.environ) if key.startswith("GRADIO_")}

    before = take_out()
    os.environ.update(GRADIO_TEMP_DIR=str(folder), GRADIO_ANALYTICS_ENABLED="False")
    try:
        yield
    finally:
        take_out()
        os.environ.update(before)


class _Guard:
    """Lets through only what the page itself asks for."""

    def __init__(
        self, app: ASGIApp, port: int, uploads: Path, results: Path, most_megabytes: int
    ) -> None:
        self._app, self._uploads, self._results = app, uploads, results
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in (HOST, "localhost")}
        self._most_megabytes = most_megabytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        refusal, read = self._refusal(scope), []
        if not refusal and scope["method"] == "POST" and scope["path"] != f"{_API}upload":
            body = await Request(scope, receive).body()
            read.append({"type": "http.request", "body": body})
            if not self._names_only_uploads(body):
                refusal = PlainTextResponse("Only a song that was uploaded can be used.", 403)

        async def receive_again() -> Message:
            return read.pop() if read else await receive()

        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["Content-Security-Policy"] = _POLICY
            await send(message)

        await (refusal or self._app)(scope, receive_again, send_with_policy)

    def _refusal(self, scope: Scope) -> PlainTextResponse | None:
        headers, path = Headers(scope=scope), scope["path"]
        # Another site's page can reach this port too, by its address or under the site's own name.
        host = headers.get("host")
        if host not in self._hosts or headers.get("origin") not in (None, f"http://{host}"):
            return PlainTextResponse("This page answers only to itself.", 403)
        route = path.removeprefix(_API)
        if scope["method"] not in ("GET", "HEAD"):
            is_served = scope["method"] == "POST" and route in _POST_ROUTES
        elif path.startswith(FILE_ROUTE):
            is_served = _is_file_in(path.removeprefix(FILE_ROUTE), self._results)
        else:
            is_served = route == path or route.startswith(_READ_ROUTES)
        if not is_served:
            return PlainTextResponse("This page serves only its own results.", 403)
        if scope["method"] == "POST":
            if "transfer-encoding" in headers:
                return PlainTextResponse("A request must state its length.", 411)
            most = _MESSAGE_BYTES + (self._most_megabytes << 20 if route == "upload" else 0)
            if int(headers.get("content-length", 0)) > most:
                return PlainTextResponse(f"A song may have {self._most_megabytes} MB.", 413)
        return None

    def _names_only_uploads(self, body: bytes) -> bool:
        """Gradio would open or download the `path` of any object in a message."""
        paths = []

        def note(item: dict[str, Any]) -> None:
            if "path" in item:
                paths.append(item["path"])

        try:
            json.loads(body, object_hook=note)
        except (ValueError, RecursionError):
            return False
        return all(_is_file_in(str(path), self._uploads) for path in paths)


def _is_file_in(name: str, folder: Path) -> bool:
    """Nothing is opened outside the folder: on Windows, even a look may reach another computer."""
    path = Path(name)
    return path.is_relative_to(folder) and ".." not in path.parts and os.path.isfile(path)
