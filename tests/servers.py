"""A file server and a model hub in one, on this machine."""

import hashlib
import json
import re
import socket
import threading
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from majl_plugins import Download

_LARGE = 2000


def sha256(content):
    return hashlib.sha256(content).hexdigest()


class Server(ThreadingHTTPServer):
    """Each of `cuts` ends one answer after that many bytes, or replaces it with an `HTTPStatus`.

    `sent` counts the bytes of files.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.repositories, self.requests, self.cuts = {}, {}, [], []
        self.sent, self.takes_ranges, self.token = 0, True, None

    def offer(self, name, content):
        self.files[f"/{name}"] = content
        return Download(f"{self.url}/{name}", sha256(content), len(content))

    def push(self, repository, files, revision="main"):
        """`files` is a folder, or a dict from names to bytes."""
        if not isinstance(files, dict):
            found = (path for path in files.rglob("*") if path.is_file())
            files = {path.relative_to(files).as_posix(): path.read_bytes() for path in found}
        commit = revision if len(revision) == 40 else hashlib.sha1(repr(files).encode()).hexdigest()
        self.repositories.setdefault(repository, {}).update(
            dict.fromkeys((revision, commit), (commit, files))
        )
        self.files |= {f"/store/{sha256(content)}": content for content in files.values()}
        return commit

    def stop(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        path = urlsplit(self.path).path
        self.server.requests.append((self.command, path, dict(self.headers)))
        if path in self.server.files:
            return self._file(self.server.files[path])
        about = re.fullmatch("/api/models/([^/]+/[^/]+)/revision/([^/]+)()", path)
        found = about or re.fullmatch("/([^/]+/[^/]+)/resolve/([^/]+)/(.+)", path)
        if not found:
            return self._answer(404)
        repository, revision, name = map(unquote, found.groups())
        token = self.server.token
        is_hidden = token and self.headers.get("Authorization") != f"Bearer {token}"
        if repository not in self.server.repositories or is_hidden:
            return self._answer(401, {"X-Error-Code": "RepoNotFound"})
        if revision not in self.server.repositories[repository]:
            return self._answer(404, {"X-Error-Code": "RevisionNotFound"})
        commit, files = self.server.repositories[repository][revision]
        if about:
            siblings = [{"rfilename": name} for name in files]
            listing = {"id": repository, "sha": commit, "siblings": siblings}
            return self._answer(200, body=json.dumps(listing).encode())
        if name not in files:
            return self._answer(404, {"X-Error-Code": "EntryNotFound"})
        content, headers = files[name], {"X-Repo-Commit": commit}
        if len(content) < _LARGE:
            return self._file(content, headers)
        # As on the real hub, a large file lies on another host, under its SHA-256.
        store = f"http://localhost:{self.server.server_port}/store/{sha256(content)}"
        linked = {"X-Linked-Etag": f'"{sha256(content)}"', "X-Linked-Size": len(content)}
        return self._answer(302, headers | linked | {"Location": store})

    do_HEAD = do_GET

    def _file(self, content, headers=None):
        if self.command == "GET" and self.server.cuts and type(self.server.cuts[0]) is HTTPStatus:
            return self._answer(self.server.cuts.pop(0))
        headers = {**(headers or {}), "ETag": f'"{hashlib.sha1(content).hexdigest()}"'}
        is_same = self.headers.get("If-Range", headers["ETag"]) == headers["ETag"]
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        if not (start and is_same and self.server.takes_ranges):
            return self._answer(200, headers, content, is_file=True)
        if start >= len(content):
            return self._answer(416)
        headers["Content-Range"] = f"bytes {start}-{len(content) - 1}/{len(content)}"
        return self._answer(206, headers, content[start:], is_file=True)

    def _answer(self, status, headers=None, body=b"", is_file=False):
        self.send_response(status)
        for name, value in {**(headers or {}), "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            if is_file:
                body = body[: self.server.cuts.pop(0)] if self.server.cuts else body
                self.server.sent += len(body)
            self.wfile.write(body)


@contextmanager
def serving(monkeypatch, cache):
    """Downloads are allowed meanwhile, into `cache`, and from this server alone."""
    from huggingface_hub import constants

    server, look_up = Server(), socket.getaddrinfo

    def own_only(host, port, *args, **kwargs):
        assert host in ("127.0.0.1", "localhost") and port == server.server_port, (host, port)
        return look_up("127.0.0.1", port, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", own_only)
    for name, value in {
        "ENDPOINT": server.url,
        "HUGGINGFACE_CO_URL_TEMPLATE": server.url + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(cache / "hub"),
        "HF_TOKEN_PATH": str(cache / "token"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_TELEMETRY": True,
    }.items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setattr("majl_plugins.storage.downloads._PAUSE_SECONDS", 0)
    monkeypatch.setenv("TORCH_HOME", str(cache / "torch"))
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    for name in ("MAJL_OFFLINE", "HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield server
    finally:
        server.stop()
