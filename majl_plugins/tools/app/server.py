"""Serving the page to this computer alone, with no file but its own results."""

import hashlib
import logging
import secrets
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryFile
from threading import Thread
from typing import Any
from zipfile import ZipFile

import verovio
from flask import Flask, Response, abort, jsonify, request, send_file, send_from_directory
from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server

from majl_plugins.core.errors import MajlError
from majl_plugins.tools.app.library import Entry, Library, original_of

HOST = "127.0.0.1"
# What the choices and the words add to an upload.
_FORM_BYTES = 200_000
_PLAYER = "report.html"
# Browsers keep no cookie for longer.
_COOKIE, _COOKIE_SECONDS = "majl", 400 * 24 * 3600
# The pages bring their own letters, since wider ones would run the words together.
_ENGRAVING = {"adjustPageHeight": True, "footer": "none", "fontTextLiberation": True}


@contextmanager
def serving(library: Library, port: int | None, most_megabytes: int) -> Iterator[str]:
    """Serve the page, and give its address. Without a `port` it takes 7860, or any free one."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    verovio.enableLog(verovio.LOG_OFF)
    with _listen(port) as listener, closing(library):
        port = listener.getsockname()[1]
        app = Flask(__name__, static_folder="page", static_url_path="")
        _guard(app, port, most_megabytes)
        _route(app, library, most_megabytes)
        server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
        Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{HOST}:{port}/"
        finally:
            server.shutdown()


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((HOST, 7860 if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise MajlError(f"Port {port} cannot be used: {error.strerror}. Give another.") from error


def _guard(app: Flask, port: int, most_megabytes: int) -> None:
    """Let through only what the page itself asks for, and answer a failure in plain text."""
    hosts = {f"{name}:{port}".removesuffix(":80") for name in (HOST, "localhost")}

    @app.before_request
    def refuse() -> None:
        # Another site's page can reach this port too, by its address or under the site's own name.
        host, origin, site = map(request.headers.get, ("Host", "Origin", "Sec-Fetch-Site"))
        is_own = site in (None, "none", "same-origin") or request.path == "/"
        if not is_own or host not in hosts or origin not in (None, f"http://{host}"):
            abort(403, "This page answers only to itself.")
        if "Transfer-Encoding" in request.headers:
            abort(411, "A request must state its length.")
        if (request.content_length or 0) > (most_megabytes << 20) + _FORM_BYTES:
            abort(413, f"A song may have up to {most_megabytes} MB.")

    @app.after_request
    def confine(response: Response) -> Response:
        # The player is one file, which brings its own code and its own policy.
        code = "'unsafe-inline'" if request.path.endswith(_PLAYER) else "'self' blob: data:"
        response.headers["Content-Security-Policy"] = f"default-src {code}; frame-ancestors 'self'"
        response.headers["Cross-Origin-Resource-Policy"] = "same-origin"
        return response

    def explain(error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return Response(error.description, error.code, mimetype="text/plain")
        return Response(str(error), 400, mimetype="text/plain")

    for kind in (HTTPException, MajlError, OSError, ValueError):
        app.register_error_handler(kind, explain)


def _route(app: Flask, library: Library, most_megabytes: int) -> None:
    def browser() -> str:
        """Other accounts can reach the port too, so a song is kept to the browser that added it."""
        key = request.cookies.get(_COOKIE, "")
        return key and hashlib.sha256(key.encode()).hexdigest()

    def own_entries() -> dict[Path, Entry]:
        return {path: e for path, e in library.entries().items() if e.browser in ("", browser())}

    def listed(name: str) -> tuple[Path, Entry]:
        found = (item for item in own_entries().items() if item[0].name == name)
        return next(found, None) or abort(404, "This result has been removed.")

    @app.get("/")
    def page() -> Response:
        return app.send_static_file("page.html")

    @app.get("/state")
    def state() -> Response:
        # A song may begin or end while the folders are read, and must not seem stopped then.
        before, entries = dict(library.shares), own_entries()
        shares = before | library.shares
        results = [
            asdict(entry)
            | {"id": path.name, "title": entry.title, "words": bool(entry.words)}
            | {"isQueued": path in shares, "share": shares.get(path)}
            for path, entry in entries.items()
        ]
        purposes = [purpose._asdict() for purpose in library.purposes.values()]
        answer = jsonify(
            folder=str(library.root), megabytes=most_megabytes, purposes=purposes, results=results
        )
        # Not with the page: a link from another site brings no cookie, and so would replace it.
        key = request.cookies.get(_COOKIE) or secrets.token_urlsafe()
        answer.set_cookie(_COOKIE, key, _COOKIE_SECONDS, httponly=True, samesite="Strict")
        return answer

    @app.post("/results")
    def add() -> dict[str, str]:
        """Takes a `song`, or the name of a result to make `again`."""
        form = request.form
        choices = form["purpose"], int(form["transpose"]), float(form["speed"]), form["format"]
        words = form.get("words", "").strip()
        if "again" not in form:
            song: Any = request.files["song"]
            entry = Entry(song.filename, *choices, words, browser())
            return {"id": library.add(song.stream, entry).name}
        folder, old = listed(form["again"])
        # Words that could not be placed are not tried again.
        words = words or ("" if old.files and old.error else old.words)
        with original_of(folder, old).open("rb") as song:
            return {"id": library.add(song, Entry(old.song, *choices, words, browser())).name}

    @app.delete("/results/<name>")
    def remove(name: str) -> str:
        library.remove(*listed(name))
        return ""

    @app.get("/results/<name>/files/<file>")
    def download(name: str, file: str) -> Response:
        folder, entry = listed(name)
        if file not in entry.files:
            abort(404)
        ending = f".{entry.format}" if file == f"{entry.main}.{entry.format}" else f" {file}"
        return send_from_directory(
            folder, file, as_attachment=file != _PLAYER, download_name=entry.title + ending
        )

    @app.get("/results/<name>/archive")
    def archive(name: str) -> Response:
        """The files keep their own names, by which the karaoke file finds its audio."""
        folder, entry = listed(name)
        content = TemporaryFile()  # noqa: SIM115 (the response closes it)
        with ZipFile(content, "w") as zipped:
            for path in sorted(path for path in folder.iterdir() if path.name in entry.files):
                zipped.write(path, f"{entry.title}/{path.name}")
        content.seek(0)
        return send_file(content, as_attachment=True, download_name=f"{entry.title}.zip")

    @app.get("/results/<name>/score")
    def score(name: str) -> list[str]:
        """Its pages as SVG, for a window that is `width` pixels wide."""
        # The library finds its fonts by itself only in the thread that imported it.
        engraver = verovio.toolkit(False)
        engraver.setResourcePath(str(files("verovio") / "data"))
        width = min(max(3 * int(request.args["width"]), 1500), 2100)
        engraver.setOptions(_ENGRAVING | {"pageWidth": width})
        if not engraver.loadData((listed(name)[0] / "score.musicxml").read_text("utf-8")):
            abort(422, "The score cannot be shown here. Download it, and open it in MuseScore.")
        return [engraver.renderToSVG(page + 1) for page in range(engraver.getPageCount())]
