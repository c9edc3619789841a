"""`majl app` in a real Chromium. Every request here goes to a server that these tests start."""

import base64
import http.client
import io
import json
import os
import re
import socket
import sys
import time
from contextlib import contextmanager
from threading import Event
from types import SimpleNamespace
from urllib.parse import quote, urlsplit
from zipfile import ZipFile

import browsers
import numpy as np
import pytest
import soundfile
from helpers import ChordModel, tone, write_audio

from majl_plugins import MajlError
from majl_plugins.cli.main import main
from majl_plugins.core.model_info import MelodyInfo
from majl_plugins.inference import song as one_song
from majl_plugins.inference.progress import advance
from majl_plugins.outputs.report import page as report

pytest.importorskip("flask")
pytest.importorskip("verovio")
from majl_plugins.tools.app import library, server
from majl_plugins.tools.app.library import Entry, Library
from majl_plugins.tools.app.purposes import offered_purposes

VOICE = tone(220 * 2 ** (0.02 * np.sin(35 * np.arange(32000) / 16000)), 2)
MARKUP = "<img src=x onerror=alert(1)> & 歌?"
DROP = """(target, files) => {
  const dataTransfer = new DataTransfer();
  for (const [name, content] of files) {
    const bytes = Uint8Array.from(atob(content), (letter) => letter.charCodeAt(0));
    dataTransfer.items.add(new File([bytes], name));
  }
  target.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


class Drummer(MelodyInfo):
    """Takes a quarter of any song for its drums."""

    target, gives_pitch, sample_rate, hop = "drums", False, 16000, 320

    def graph(self, audio):
        frames = audio.shape[-1] // self.hop + 1
        return audio / 4, np.zeros((*audio.shape[:-2], frames, 1), np.float32)


@pytest.fixture(scope="module")
def browser():
    with browsers.chromium() as started:
        yield started


@pytest.fixture(scope="module")
def shipped_purposes():
    return offered_purposes(None)


@pytest.fixture
def start(tmp_path, monkeypatch, shipped_purposes):
    """Starts the app, always on the same folder. It may look up no other computer."""
    look_up, attempts = socket.getaddrinfo, []

    def only_loopback(host, *rest, **settings):
        if host != "127.0.0.1":
            attempts.append(host)
            raise OSError("offline")
        return look_up(host, *rest, **settings)

    @contextmanager
    def started(model=None):
        songs = Library(tmp_path / "results", model, None)
        with server.serving(songs, 0, 1) as address:
            yield SimpleNamespace(address=address, songs=songs, port=urlsplit(address).port)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr(
        library, "offered_purposes", lambda own: offered_purposes(own) if own else shipped_purposes
    )
    yield started
    assert attempts == []


@pytest.fixture
def visit(browser):
    """Opens a tab of one profile. It may raise no error, and ask nothing of another address."""
    problems, profile = [], browser.new_context()

    def open_page(app, width=1366, height=657, **settings):
        page = profile.new_page()
        page.set_viewport_size({"width": width, "height": height})
        page.emulate_media(**settings)
        page.set_default_timeout(90_000)
        page.route(
            lambda url: not url.startswith(app.address),
            lambda route: (problems.append(route.request.url), route.abort()),
        )
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: "Policy" in line.text and problems.append(line.text))
        page.goto(app.address)
        page.locator(".purpose").first.wait_for()
        return page

    yield open_page
    profile.close()
    assert problems == []


def wav(samples=VOICE, rate=16000):
    soundfile.write(content := io.BytesIO(), samples, rate, format="wav")
    return content.getvalue()


def drop(target, files):
    target.evaluate(DROP, [[name, base64.b64encode(raw).decode()] for name, raw in files.items()])


def download(page, link):
    with page.expect_download() as started:
        link.click()
    return started.value.suggested_filename, started.value.path()


def wait_for_rows(page, selector, count):
    page.wait_for_function(
        "([selector, count]) => document.querySelectorAll(selector).length == count",
        arg=[f"#list {selector}", count],
    )


def finished(songs, name, content, purpose="Without drums", audio_format="mp3", words=""):
    folder = songs.add(io.BytesIO(content), Entry(name, purpose, 0, 1.0, audio_format, words))
    while folder in songs.shares:
        time.sleep(0.01)
    return folder, songs.entries()[folder]


def ask(app, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", app.port, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_a_karaoke_track_in_another_key_is_played_seen_and_downloaded(start, visit):
    with start() as app:
        page = visit(app)
        assert page.get_by_label("Karaoke").is_checked()
        page.get_by_label("Key").select_option("3 lower")
        page.get_by_label("Speed").select_option("80%")
        drop(page.locator("body"), {"歌 v1.2.wav": wav()})
        player = page.frame_locator("iframe")
        player.locator("#play:enabled").wait_for()
        heard = player.locator(".strip:not(.silent) .name").all_text_contents()
        assert heard == ["accompaniment"]
        for seen in (page.locator(".download"), page.locator("#pick"), player.locator("#roll")):
            assert 0 < (box := seen.bounding_box())["y"] < 657 - box["height"]

        title = "歌 v1.2 (karaoke, key -3, speed 80%)"
        name, track = download(page, page.locator(".download"))
        assert name == f"{title}.mp3"
        assert soundfile.info(track).duration == pytest.approx(2.5, abs=0.01)
        name, table = download(page, page.get_by_role("link", name="Table of notes"))
        assert name == f"{title} notes.csv"
        assert table.read_text().splitlines()[1].split(",")[2] == "54"
        name, archive = download(page, page.get_by_role("link", name="ZIP"))
        with ZipFile(archive) as zipped:
            assert name == f"{title}.zip"
            assert zipped.read(f"{title}/accompaniment.mp3") == track.read_bytes()
            assert len(zipped.namelist()) == page.locator(".files li").count() + 1

        page.locator(".score").scroll_into_view_if_needed()
        page.wait_for_function("() => document.querySelector('.pages img')?.naturalWidth > 0")
        (svg,) = page.request.get(f"{app.address}results/{quote(title)}/score?width=600").json()
        assert 'class="notehead"' in svg

        # On a phone, only the page itself scrolls, and only downwards.
        page.set_viewport_size({"width": 390, "height": 720})
        inner = "document.querySelector('iframe').contentDocument.documentElement"
        page.wait_for_function(f"() => {inner}.scrollHeight <= {inner}.clientHeight")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        # The player does not swallow a song that is dropped on it.
        drop(player.locator("#roll"), {"second.wav": b"no audio"})
        wait_for_rows(page, "li", 2)


def test_songs_queue_and_stay_through_a_reload_and_a_restart_until_removed(start, visit, tmp_path):
    with start(Drummer()) as app:
        page = visit(app)
        assert page.locator(".purpose b").all_text_contents() == ["Without drums", "All stems"]
        page.get_by_label("Format").select_option("WAV")
        drop(page.locator("body"), {"a.wav": wav(), f"{MARKUP}.wav": wav(), "c.wav": wav()})
        wait_for_rows(page, "li", 3)
        drop(page.locator("body"), {"a.wav": wav(VOICE / 2)})
        wait_for_rows(page, ".work[hidden]", 4)
    with start(Drummer()) as app:
        page = visit(app)
        names = ["a.wav", "c.wav", f"{MARKUP}.wav", "a.wav"]
        assert page.locator("#list .song").all_text_contents() == names
        assert page.text_content("#list .settings") == "Without drums · original key · WAV"
        assert page.text_content("#folder") == str(tmp_path / "results")
        assert not page.locator("img").count()
        for place, level in [(3, 0.75), (2, 0.75), (0, 0.375)]:
            page.locator(".open").nth(place).click()
            track = soundfile.read(download(page, page.locator(".download"))[1])[0]
            assert np.abs(track - level * VOICE)[200:-200].max() < 0.01
        page.wait_for_function("() => document.querySelector('audio').duration == 2")

        newest = tmp_path / "results" / "a (without drums, original key) 2"
        (newest / "mine.txt").write_text("my own notes")
        for answer, left in [("dismiss", 4), ("accept", 3)]:
            page.once("dialog", lambda dialog, answer=answer: getattr(dialog, answer)())
            page.get_by_role("button", name="Remove this").click()
            wait_for_rows(page, "li", left)
            assert len(app.songs.entries()) == left
        assert os.listdir(newest) == ["mine.txt"]

        page.get_by_label("All stems").check()
        page.get_by_role("button", name="use again: c.wav").click()
        page.locator(".download", has_text="ZIP").wait_for()
        with ZipFile(download(page, page.locator(".download"))[1]) as zipped:
            stems = [f"c (all stems, original key)/{s}.mp3" for s in ("accompaniment", "drums")]
            assert zipped.namelist() == stems


def test_progress_and_cancel_reach_the_last_step_in_every_tab(start, visit, monkeypatch, tmp_path):
    reached = Event()

    def last_block_for_ever(step, share):
        reached.set()
        while True:
            advance(step, 0.99)
            time.sleep(0.02)

    monkeypatch.setattr(report, "advance", last_block_for_ever)
    with start() as app:
        page = visit(app)
        drop(page.locator("body"), dict.fromkeys(["one.wav", "two.wav", "three.wav"], wav()))
        wait_for_rows(page, "li", 3)
        assert reached.wait(90)
        other = visit(app, 390, 720)
        other.locator(".stage", has_text=re.compile(r"^9\d%")).wait_for()
        assert other.locator(".stage").all_text_contents()[:2] == ["Waiting for its turn"] * 2
        for name in ("two.wav", "one.wav"):
            other.get_by_label(f"Cancel {name}").click()
        page.locator("li", has_text="three.wav").get_by_text("%").wait_for()
        wait_for_rows(page, "li", 1)
    page.get_by_text("MAJL has stopped").wait_for()
    assert os.listdir(tmp_path / "results") == ["three (karaoke, original key)"]
    with start() as app:
        assert "stopped before" in visit(app).text_content("#list .error")


def test_the_keyboard_alone_makes_a_track_and_a_phone_is_taken_to_it(start, visit, tmp_path):
    with start(Drummer()) as app:
        page = visit(app, 390, 720, color_scheme="dark")
        page.on("filechooser", lambda _: None)  # Playwright takes a moment to start listening.
        for key in ("Tab", "ArrowDown", "Tab", "ArrowUp", "Tab", "Tab", "ArrowDown", "Tab"):
            page.keyboard.press(key)
        assert page.evaluate("document.activeElement.id") == "pick"
        (letter := tmp_path / "letter.mp3").write_text("Dear reader, " * 50)
        (big := tmp_path / "big.wav").write_bytes(bytes(2 << 20))
        with page.expect_file_chooser() as chooser:
            page.keyboard.press("Enter")
        chooser.value.set_files([big, letter, write_audio(tmp_path / "song.wav", VOICE)])
        page.locator(".download:visible").wait_for()
        assert page.text_content("article .settings") == "All stems · key 1 higher · FLAC"
        assert 0 <= page.locator(".download").bounding_box()["y"] < 660
        assert page.text_content("#problems").startswith("big.wav: It is larger than 1 MB.")
        assert len(app.songs.entries()) == 2

        error = page.locator("li", has_text="letter.mp3").locator(".error")
        assert "audio" in error.text_content()
        red, green, _ = map(
            int,
            re.findall(r"\d+", error.evaluate("(node) => getComputedStyle(node).backgroundColor")),
        )
        assert red > 2 * green
        page.locator(".open").first.focus()
        with page.expect_download():
            for key in ("Enter", "Tab", "Enter"):
                page.keyboard.press(key)


def test_words_go_with_one_song_and_only_where_there_is_a_voice(start, visit, monkeypatch):
    asked = []

    def refuse_the_words(song, folder, model, options, **rest):
        asked.append((song.name, options.lyrics_text))
        outcome = one_song.separate_song(song, folder, Drummer(), one_song.Options(), **rest)
        problem = MajlError(f"{song.name}: not its words: {MARKUP}. Try --lyrics-model a.b now.")
        return SimpleNamespace(error=problem) if options.lyrics_text else outcome

    monkeypatch.setattr(library, "separate_song", refuse_the_words)
    monkeypatch.setattr(library, "ready_model", lambda *_: None)
    with start() as app:
        if not app.songs.purposes["Karaoke"].takes_words:
            pytest.skip("needs the extra `lyrics`")
        page = visit(app)
        page.get_by_label("Without bass").check()
        assert page.get_by_label("Words, if").is_disabled()
        page.get_by_label("No voices").check()
        page.get_by_label("Format").select_option("WAV")
        page.get_by_label("Words, if").fill(f"{MARKUP}\nla")
        drop(page.locator("body"), {"a.wav": wav(), "b.wav": wav()})
        wait_for_rows(page, ".work[hidden]", 2)
        assert page.text_content("article .error") == f"Not its words: {MARKUP}."
        assert page.locator(".download").is_visible() and not page.locator("img").count()
        drop(page.locator("body"), {"c.wav": wav(), "c.txt": "Déjà vu".encode("utf-16")})
        wait_for_rows(page, ".work[hidden]", 3)
    words = [(name, text and text.splitlines()) for name, text in asked]
    assert words == [("a.wav", [MARKUP, "la"]), ("b.wav", None), ("c.wav", ["Déjà vu"])]


def test_the_model_decides_what_is_offered(shipped_purposes):
    stems = shipped_purposes["All stems"].stems
    assert stems[:3] == ("lead_vocals", "backing_vocals", "bass")
    assert ("drums" in stems) == ("Without drums" in shipped_purposes)
    assert [(p.stems, p.main) for p in shipped_purposes.values()][:4] == [
        (("lead_vocals",), "accompaniment"),
        (("vocals",), "accompaniment"),
        (("vocals",), "vocals"),
        (("bass",), "accompaniment"),
    ]
    with pytest.raises(MajlError, match="needs a model that separates"):
        offered_purposes(ChordModel())


@pytest.mark.parametrize(
    ("rate", "channels", "expected"),
    [(96000, 2, ("MP3", 48000, 2)), (37800, 1, ("MP3", 44100, 1)), (48000, 6, ("WAVEX", 48000, 6))],
)
def test_a_song_that_mp3_cannot_hold_is_done_all_the_same(tmp_path, rate, channels, expected):
    samples = np.tile(tone(220, 0.3, rate)[:, None], channels)
    folder, entry = finished(Library(tmp_path, Drummer(), None), "a.wav", wav(samples, rate))
    info = soundfile.info(folder / f"{entry.main}.{entry.format}")
    assert (info.format, info.samplerate, info.channels) == expected
    assert len(entry.remarks) == (channels == 6)


def test_a_song_too_long_for_the_player_gets_everything_else(start, monkeypatch):
    def refuse(*_):
        raise one_song.TooLongForReport("Omit --report.")

    monkeypatch.setattr(one_song, "_check_report_length", refuse)
    with start() as app:
        _, entry = finished(app.songs, "a.wav", wav(), "All stems")
    assert {"backing_vocals.mp3", "score.musicxml"} <= entry.files.keys()
    assert "report.html" not in entry.files and not entry.error
    assert entry.remarks == [
        "This song is too long for the player that shows the notes.",
        "No clear beat, so the score counts 120 beats a minute.",
    ]


def test_it_answers_only_its_own_page_and_serves_only_its_results(start, monkeypatch, tmp_path):
    listeners, listen = [], server._listen
    monkeypatch.setattr(server, "_listen", lambda n: listeners.append(listen(n)) or listeners[0])
    with start(Drummer()) as app:
        assert listeners[0].getsockname() == ("127.0.0.1", app.port)
        folder, _ = finished(app.songs, "../../a.wav", wav())
        assert folder.parent == tmp_path / "results" and os.listdir(tmp_path) == ["results"]
        (folder / "diary.txt").write_text("private")
        result = f"/results/{quote(folder.name)}"
        track = f"{result}/files/drums.mp3"
        assert ask(app, track) == ask(app, track, Host=f"localhost:{app.port}") == 200
        for headers in [
            {"Host": "other.invalid"},
            {"Origin": "http://other.invalid"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site"},
        ]:
            asked = [(track, "GET"), ("/state", "GET"), (result, "DELETE"), ("/results", "POST")]
            assert {ask(app, *request, **headers) for request in asked} == {403}
        for name in ("diary.txt", ".app.json", "original", "..%2F..%2Fa.wav"):
            assert ask(app, f"{result}/files/{name}") == 404
        assert ask(app, "/results/../archive") == ask(app, "/..%2Fserver.py") == 404
        # The answer comes although no byte of the body does.
        assert ask(app, "/results", "POST", **{"Content-Length": str(2 << 20)}) == 413
        assert ask(app, "/results", "POST", **{"Transfer-Encoding": "chunked"}) == 411
        assert list(app.songs.entries()) == [folder]


def test_a_song_is_kept_to_the_browser_that_added_it(tmp_path):
    from flask import Flask

    songs = Library(tmp_path, Drummer(), None)
    server._route(app := Flask("app"), songs, 1)
    mine, theirs, without_cookies = app.test_client(), app.test_client(), app.test_client(False)
    assert all(word in mine.get("/state").headers["Set-Cookie"] for word in ("HttpOnly", "Strict"))
    form = {"purpose": "Without drums", "transpose": 0, "speed": 1, "format": "wav"}
    name = mine.post("/results", data=form | {"song": (io.BytesIO(wav()), "a.wav")}).json["id"]
    while songs.shares:
        time.sleep(0.01)
    for other in (theirs, without_cookies):
        assert other.get("/state").json["results"] == []
        answers = [other.get(f"/results/{name}/{end}") for end in ("files/drums.wav", "archive")]
        answers += [other.delete(f"/results/{name}")]
        answers += [other.post("/results", data=form | {"again": name})]
        assert {answer.status_code for answer in answers} == {404}
    assert [result["id"] for result in mine.get("/state").json["results"]] == [name]
    assert mine.get(f"/results/{name}/files/drums.wav").status_code == 200
    assert mine.get_cookie("majl").value not in (tmp_path / name / ".app.json").read_text()


def test_a_result_of_the_first_format_is_listed_and_a_damaged_one_is_passed_over(tmp_path):
    stored = {"song": "a.mp3", "purpose": "Karaoke", "transpose": 2, "speed": 1.0, "format": "mp3"}
    stored |= {"words": "", "main": "accompaniment", "files": {"accompaniment.mp3": 3}}
    stored |= {"error": "", "remarks": [], "created": 1.5, "version": 1}
    for name, text in [("renamed", json.dumps(stored)), ("cut", "{"), ("other", "[1]")]:
        (tmp_path / name).mkdir()
        (tmp_path / name / ".app.json").write_text(text)
    entries = Library(tmp_path, Drummer(), None).entries()
    assert {f.name: entry.title for f, entry in entries.items()} == {
        "renamed": "a (karaoke, key +2)"
    }


def test_the_command_serves_the_chosen_model_and_stops_on_ctrl_c(monkeypatch, capsys, tmp_path):
    def look(address):
        assert address in capsys.readouterr().out
        connection = http.client.HTTPConnection(urlsplit(address).netloc)
        connection.request("GET", "/state")
        seen.update(json.load(connection.getresponse()))
        raise KeyboardInterrupt

    seen = {}
    monkeypatch.setattr("webbrowser.open", look)
    assert main(["app", "--port", "0", "-o", str(tmp_path), "--model", "bass"]) == 0
    assert [purpose["name"] for purpose in seen["purposes"]] == ["Without bass", "All stems"]
    assert (seen["folder"], seen["megabytes"]) == (str(tmp_path), 300)


def test_a_taken_port_or_a_missing_extra_is_explained(start, monkeypatch, capsys, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert main(["app", "--no-browser", "-o", str(tmp_path), "--port", port]) == 1
    assert "cannot be used" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "flask", None)
    assert main(["app"]) == 1 and "pip install flask" in capsys.readouterr().err
