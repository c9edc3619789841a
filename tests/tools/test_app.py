"""`majl app` in a real Chromium. Every request here goes to a server that these tests start."""

import http.client
import json
import os
import socket
import sys
from concurrent.futures import CancelledError
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import browsers
import numpy as np
import pytest
import soundfile
from helpers import tone, write_audio

from majl_plugins import MajlError
from majl_plugins.cli.main import main

pytest.importorskip("gradio")
from majl_plugins.tools.app import page as app_page
from majl_plugins.tools.app import server


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    """Started where the settings of another Gradio app would open a private folder."""
    private = tmp_path_factory.mktemp("private")
    write_audio(private / "diary.wav", tone(220, 0.1))
    listeners, attempts, listen = [], [], server._listen

    look_up = socket.getaddrinfo

    def only_loopback(host, *rest, **settings):
        if host != "127.0.0.1":
            attempts.append(host)
            raise OSError("offline")
        return look_up(host, *rest, **settings)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GRADIO_ALLOWED_PATHS", str(private))
        patch.setenv("GRADIO_ANALYTICS_ENABLED", "True")
        patch.setattr(socket, "getaddrinfo", only_loopback)
        patch.setattr(
            server, "_listen", lambda port: listeners.append(listen(port)) or listeners[0]
        )
        with server.serving(0, 1) as address:
            folder = Path(os.environ["GRADIO_TEMP_DIR"])
            yield SimpleNamespace(
                address=address, private=private, folder=folder, bound=listeners[0].getsockname()
            )
        assert not folder.exists() and os.environ["GRADIO_ALLOWED_PATHS"] == str(private)
    assert attempts == []


@pytest.fixture(scope="module")
def tab(app):
    """Anything that the page asks of another address is stopped, and fails the tests."""
    strays = []
    with browsers.chromium() as browser:
        page = browser.new_page(viewport={"width": 1100, "height": 900})
        page.set_default_timeout(90_000)
        page.route(
            lambda url: not url.startswith(app.address),
            lambda route: (strays.append(route.request.url), route.abort()),
        )
        page.on("console", lambda line: "Security Policy" in line.text and strays.append(line.text))
        page.goto(app.address)
        yield page
    assert strays == []


def drop(page, song):
    page.get_by_role("button", name="Separate").wait_for()
    if (clear := page.get_by_label("Clear", exact=True)).count():
        clear.click()
    page.locator("input[type=file]").set_input_files(song)


def separate(page, song):
    drop(page, song)
    page.locator(".file-preview", has_text=song.stem).wait_for()
    page.get_by_role("button", name="Separate").click()


def ask(app, path, body=None, **headers):
    connection = http.client.HTTPConnection(*app.bound, timeout=30)
    try:
        connection.request("GET" if body is None else "POST", path, body, headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_a_song_comes_back_in_another_key_to_play_and_to_download(tab, tmp_path):
    pytest.importorskip("python_stretch")
    voice = tone(220 * 2 ** (0.02 * np.sin(35 * np.arange(32000) / 16000)), 2)
    tab.get_by_label("number input for Key").fill("-3")
    tab.get_by_label("number input for Speed").fill("0.8")
    separate(tab, write_audio(tmp_path / "歌 one.wav", voice))
    player = tab.frame_locator("#player iframe")
    player.locator("#play:enabled").click()
    player.locator("#now", has_text="3").wait_for()
    assert player.locator("h1").text_content() == "歌 one.wav"
    saved = {}
    for name in ("vocals.wav", "notes.csv"):
        with tab.expect_download() as download:
            tab.locator(f"a[download='{name}']").click()
        saved[name] = download.value.path()
    assert soundfile.info(saved["vocals.wav"]).duration == 2.5
    assert saved["notes.csv"].read_text().splitlines()[1].split(",")[2] == "54"


def test_a_bad_file_gets_the_commands_message(tab, tmp_path, capsys, monkeypatch):
    (song := tmp_path / "letter.mp3").write_text("Dear reader, " * 50)
    separate(tab, song)
    monkeypatch.chdir(tmp_path)
    assert main(["separate", song.name]) == 1
    assert f"error: {tab.locator('#status .error').text_content()}\n" in capsys.readouterr().err
    assert not tab.locator("iframe").count()


def test_progress_is_shown_until_the_song_is_cancelled(app, tab, tmp_path, monkeypatch):
    def endless(*_, progress, cancel, **options):
        progress(0.4)
        assert cancel.wait(90)
        raise CancelledError

    monkeypatch.setattr(app_page, "separate_files", endless)
    separate(tab, write_audio(tmp_path / "long.wav", tone(220, 0.1)))
    tab.locator("#status", has_text="long.wav: 40%").wait_for()
    assert tab.get_by_role("button", name="Separate").is_disabled()
    tab.get_by_role("button", name="Cancel").click()
    tab.locator("#status", has_text="Cancelled.").wait_for()
    assert tab.get_by_role("button", name="Separate").is_enabled()


def test_a_message_stays_text(tab, tmp_path, monkeypatch):
    text = "<img src=x> ${1+1} {{value}} **a**"

    def refuse(*_, **options):
        raise MajlError(text)

    monkeypatch.setattr(app_page, "separate_files", refuse)
    separate(tab, write_audio(tmp_path / "odd.wav", tone(220, 0.1)))
    assert tab.locator("#status .error", has_text="img").text_content() == text


def test_an_oversized_song_is_refused_before_it_is_sent(app, tab, tmp_path):
    (song := tmp_path / "big.wav").write_bytes(bytes(2 << 20))
    drop(tab, song)
    tab.get_by_text("1 MB").or_(tab.get_by_text("1.0 MB")).nth(1).wait_for()
    assert not list(app.folder.rglob("big.wav"))
    # The answer comes although no byte of the body does.
    assert ask(app, "/gradio_api/upload", b"", **{"Content-Length": str(2 << 20)}) == 413
    assert ask(app, "/gradio_api/upload", b"", **{"Transfer-Encoding": "chunked"}) == 411


def test_it_listens_on_loopback_and_answers_only_its_own_page(app):
    assert app.bound == ("127.0.0.1", urlsplit(app.address).port)
    assert ask(app, "/config") == ask(app, "/config", Host=f"localhost:{app.bound[1]}") == 200
    assert ask(app, "/config", Host="other.invalid") == 403
    assert ask(app, "/gradio_api/upload", b"", Origin="http://other.invalid") == 403


def test_it_serves_and_opens_nothing_but_its_own_files(app):
    (result := app.folder / "results" / "mine.txt").write_text("mine")
    (upload := app.folder / "upload.txt").write_text("an upload")
    assert ask(app, f"/gradio_api/file={quote(str(result))}") == 200
    diary = app.private / "diary.wav"
    with socket.create_server(("127.0.0.1", 0)) as other:
        elsewhere = f"http://127.0.0.1:{other.getsockname()[1]}/a.wav"
        climbing = result.parent / os.path.relpath(diary, result.parent)
        for name in map(str, (diary, climbing, elsewhere, result.parent)):
            for route in ("file=", "file/", "proxy="):
                assert ask(app, f"/gradio_api/{route}{quote(name)}") == 403
            song = {"path": name, "meta": {"_type": "gradio.FileData"}}
            message = json.dumps({"data": [song, ["vocals"], 0, 1, "wav", []], "fn_index": 0})
            assert ask(app, "/gradio_api/queue/join", message) == 403
        other.setblocking(False)
        with pytest.raises(BlockingIOError):
            other.accept()
    assert ask(app, f"/gradio_api/file={quote(str(upload))}") == 403


def test_the_command_prints_its_address_and_stops_on_ctrl_c(app, monkeypatch, capsys):
    def interrupt(address):
        assert address in capsys.readouterr().out
        raise KeyboardInterrupt

    monkeypatch.setattr(server, "serving", lambda port, most: nullcontext(app.address))
    monkeypatch.setattr("webbrowser.open", interrupt)
    assert main(["app"]) == 0


def test_a_taken_port_or_a_missing_extra_is_explained(monkeypatch, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["app", "--no-browser", "--port", str(taken.getsockname()[1])]) == 1
    assert "cannot be used" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "gradio", None)
    assert main(["app"]) == 1 and "pip install gradio" in capsys.readouterr().err
