"""The report in real browsers, judged by the sound that it puts out and by what it shows."""

import io
import time
from dataclasses import replace
from types import SimpleNamespace

import browsers
import numpy as np
import pytest
from helpers import ChordModel, tone, write_audio
from matplotlib.image import imread

from majl_plugins import Note, Options, PitchCurve, TempoMap, Transcription, separate_files
from majl_plugins.audio.writer import audio_writer
from majl_plugins.core.key import Key
from majl_plugins.labels.midi import midi_bytes
from majl_plugins.lyrics.words import Syllable, Word
from majl_plugins.outputs.report.page import write_report

SECONDS = 12
NOTES = [Note(1, 2, 76), Note(2.1, 3, 76), Note(5, 11, 76)]
MARKUP = "</script><img src=x onerror=alert(1)> $audio $script 歌"
# Sends the page's output to an analyser too.
TAP = """
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (target) {
  if (target instanceof AudioDestinationNode) {
    window.tap ??= new AnalyserNode(this.context, { fftSize: 8192, smoothingTimeConstant: 0 });
    connect.call(this, tap);
  }
  return connect.call(this, target);
};
window.heard = (hz) => {
  const levels = new Float32Array(4096);
  tap.getFloatFrequencyData(levels);
  return levels[Math.round((hz * 8192) / tap.context.sampleRate)] > -50;
};
window.loudest = () => {
  const samples = new Float32Array(8192);
  tap.getFloatTimeDomainData(samples);
  return Math.max(...samples.map(Math.abs));
};
window.position = () => document.getElementById("position").valueAsNumber;
window.one = (selector) => document.querySelector(selector);
window.texts = (selector) => [...document.querySelectorAll(selector)].map((n) => n.textContent);
// The roll's colours, from top to bottom, at this distance from its left.
window.column = (x) => {
  const { data } = one("#roll").getContext("2d").getImageData(x, 0, 1, one("#roll").height);
  return Array.from({ length: data.length / 4 }, (_, y) => data.slice(4 * y, 4 * y + 3).join());
};
window.written = new Set();
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
  if (x > 40) written.add(text);
  fillText.call(this, text, x, y);
};
window.gains = [];
const createGain = AudioContext.prototype.createGain;
AudioContext.prototype.createGain = function () {
  gains.push(createGain.call(this));
  return gains.at(-1);
};
"""
AMBER = "255,182,56"


@pytest.fixture(scope="module")
def browser():
    with browsers.chromium() as started:
        yield started


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    with browsers.firefox(tmp_path_factory.mktemp("firefox")) as page:
        yield page


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page(viewport={"width": 900, "height": 650}, offline=True)


@pytest.fixture(params=["tab", "firefox"], ids=["chromium", "firefox"])
def show(request, tmp_path):
    """Opens a folder's report in each browser, in the tab that the tests share."""
    page = request.getfixturevalue(request.param)

    def open_page(folder):
        text = (folder / "report.html").read_text("utf-8")
        tapped = text.replace("<body>", f"<body><script>{TAP}</script>", 1)
        (tmp_path / "tapped.html").write_text(tapped, "utf-8")
        page.goto((tmp_path / "tapped.html").as_uri())
        until(page, "!one('#play').disabled")
        return page

    yield open_page
    page.goto("about:blank")


@pytest.fixture
def visit(browser):
    """Opens a folder's report. It may raise no error, and ask for no other file."""
    problems, pages = [], []

    def open_page(folder, width=900, height=700, ending="", **settings):
        size = {"width": width, "height": height}
        page = browser.new_page(viewport=size, offline=True, **settings)
        pages.append(page)
        page.set_default_timeout(60_000)
        page.add_init_script(TAP)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.goto((folder / "report.html").as_uri() + ending)
        page.on("request", lambda request: problems.append(request.url))
        page.wait_for_selector("#play:enabled")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert problems == []


def make_report(folder, stems, parts, title="", **changes):
    for name, samples in stems.items():
        write_audio(folder / f"{name}.wav", samples)
    with audio_writer(song := folder / "song.flac", 16000, 1, tags={"title": title}) as append:
        append(sum(stems.values())[:, None])
    (folder / "notes.mid").write_bytes(midi_bytes(parts))
    times = np.arange(50 * SECONDS + 1) / 50
    curve, tempo = PitchCurve(times, np.full(len(times), 1000.0)), TempoMap(times[::30])
    found = Transcription(parts, curve, tuning=432, tempo=tempo, seconds=SECONDS)
    write_report(replace(found, **changes), folder, song, list(stems), "wav")
    return folder


@pytest.fixture(scope="module")
def duo(tmp_path_factory):
    stems = {"vocals": tone(500, SECONDS, gains=[1]), "band": tone(200, SECONDS, gains=[1])}
    return make_report(tmp_path_factory.mktemp("duo"), stems, {"": NOTES}, MARKUP)


def until(page, condition):
    page.wait_for_function(f"() => {condition}", polling=30)


def seek(page, seconds):
    page.evaluate(f"(one('#position').value = {seconds}, one('#position').oninput())")
    until(page, f"one('#clock').textContent.startsWith('0:{seconds:04.1f}')")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def play(page):
    """Whether it plays. Without a sound device, Firefox's audio clock never starts."""
    press(page, "Space")
    if isinstance(page, browsers.FirefoxPage):
        time.sleep(0.5)
        return page.evaluate("tap.context.state") == "running"
    return True


def hears_only(page, *wanted):
    """Of the band, the vocals, the notes' E5 in a tuning of 432 Hz, and the curve."""
    checks = (f"{'!' * (hz not in wanted)}heard({hz})" for hz in (200, 500, 647, 1000))
    until(page, " && ".join(checks))


def roll_of(page):
    """Where each second lies on a roll that shows the whole song, right of its 40 px of keys."""
    page.keyboard.press("0")
    box = page.locator("#roll").bounding_box()
    return SimpleNamespace(
        x=lambda seconds: box["x"] + 40 + (box["width"] - 40) * seconds / SECONDS,
        ruler=box["y"] + 15,
        middle=box["y"] + box["height"] / 2,
        bottom=box["y"] + box["height"],
    )


def test_mute_and_solo_decide_what_is_heard_and_slowing_keeps_the_pitch(visit, duo):
    page = visit(duo)
    page.locator("#position").fill("6")
    page.get_by_role("button", name="Loop").click()
    page.keyboard.press("Space")
    hears_only(page, 200, 500)
    page.get_by_label("Mute vocals").click()
    hears_only(page, 200)
    page.get_by_label("Solo notes").click()
    hears_only(page, 647)
    page.get_by_label("Speed").select_option("0.5")
    for name in ("pitch curve", "band"):
        page.get_by_label(f"Solo {name}").click()
    hears_only(page, 200, 647, 1000)
    page.get_by_role("button", name="Pause").click()
    until(page, "loudest() == 0")


def test_half_speed_takes_twice_as_long_and_the_song_ends(visit, duo):
    page = visit(duo)
    page.locator("#position").fill("11.4")
    for key in (",", ",", ","):
        page.keyboard.press(key)
    started = page.evaluate("tap.context.currentTime")
    page.keyboard.press("Space")
    until(page, "position() == 12 && document.getElementById('play').textContent == 'Play'")
    assert page.evaluate("tap.context.currentTime") - started >= 1.2


def test_opposite_stems_cancel_at_any_speed_so_they_are_in_step_to_the_sample(visit, tmp_path):
    voice = tone(np.geomspace(200, 900, 16000 * SECONDS), SECONDS)
    page = visit(make_report(tmp_path, {"plus": voice, "minus": -voice}, {"": NOTES}))
    for key in ("l", "Space"):
        page.keyboard.press(key)
    for speed in ("1", "0.75"):
        page.get_by_label("Speed").select_option(speed)
        page.get_by_label("Solo plus").click()
        until(page, "loudest() > 0.2")
        page.get_by_label("Solo plus").click()
        until(page, "loudest() < 0.005")
        page.evaluate("window.since = tap.context.currentTime, window.peak = 0")
        until(page, "(peak = Math.max(peak, loudest()), tap.context.currentTime > since + 0.5)")
        assert page.evaluate("peak") < 0.005


def test_the_mouse_seeks_zooms_and_loops(visit, duo):
    page = visit(duo)
    roll = roll_of(page)
    page.mouse.click(roll.x(6), roll.middle)
    until(page, "Math.abs(position() - 6) < 0.03")
    page.get_by_label("Zoom in").click()
    page.mouse.click(roll.x(10), roll.middle)
    until(page, "Math.abs(position() - (6 + 4 / 1.6)) < 0.03")
    roll_of(page)
    page.mouse.move(roll.x(2.05), roll.ruler)
    page.mouse.down()
    page.mouse.move(roll.x(2.65), roll.ruler)
    page.mouse.up()
    assert page.get_by_role("status").text_content() == "Loop from 0:02.0 to 0:02.6"
    page.keyboard.press("Space")
    for condition in ("> 2.4 && position() < 2.7", "< 2.3", "> 2.4"):
        until(page, f"position() {condition}")


def test_the_roll_draws_the_notes_and_the_playhead_at_their_times(visit, duo):
    page = visit(duo)
    roll = roll_of(page)
    page.locator("#position").fill("4")
    until(page, "document.getElementById('clock').textContent.startsWith('0:04')")
    picture = imread(io.BytesIO(page.screenshot()))[int(roll.ruler) + 25 : int(roll.bottom)]

    def shown(seconds):
        red, green, blue = picture[:, int(roll.x(seconds)) + 1, :3].T
        return "playhead" if green.min() > 0.8 else "note" if (red > blue + 0.3).any() else ""

    expected = {0.8: "", 1.2: "note", 2.8: "note", 3.2: "", 4: "playhead", 10.8: "note"}
    assert {seconds: shown(seconds) for seconds in expected} == expected


def test_the_keyboard_reaches_everything_and_a_tag_stays_text(visit, duo):
    page = visit(duo)
    assert page.title() == page.text_content("h1") == MARKUP and not page.locator("img").count()
    page.keyboard.press("ArrowRight")
    until(page, "position() == 2")
    page.keyboard.press("l")
    assert page.get_by_role("status").text_content() == "Loop from 0:00.8 to 0:03.1"
    page.keyboard.press("Tab")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert download.value.suggested_filename == "song.mid"
    assert download.value.path().read_bytes() == (duo / "notes.mid").read_bytes()
    # Six controls in the transport, and the position, lie before the first stem.
    for key in [*["Tab"] * 8, "Space"]:
        page.keyboard.press(key)
    assert page.get_by_label("Mute vocals").get_attribute("aria-pressed") == "true"
    assert page.text_content("#play") == "Play"


def test_many_stems_fit_a_phone_and_a_tap_seeks(visit, tmp_path):
    stems = dict.fromkeys(["x" * 60, *"abcde"], np.zeros(800))
    folder = make_report(tmp_path, stems, {MARKUP: NOTES, "b": NOTES}, "y" * 90)
    page = visit(folder, width=320, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert page.locator(".name").all_text_contents()[:7] == [*stems, f"{MARKUP} notes"]
    roll = roll_of(page)
    page.touchscreen.tap(roll.x(9), roll.ruler + 40)
    until(page, "Math.abs(position() - 9) < 0.1")


@pytest.mark.parametrize("samples", [1, 48000])
def test_a_transcription_plays_the_song_and_its_chords(visit, tmp_path, samples):
    song = write_audio(tmp_path / "song.wav", tone(1500, 3, gains=[1])[-samples:])
    options = Options(notes_only=True, report=True)
    page = visit(separate_files(song, tmp_path, ChordModel(), options)[0].folder)
    assert page.locator(".name").all_text_contents() == ["song", "notes"]
    if samples > 1:
        page.get_by_label("Mute notes").click()
        for key in ("l", "Space"):
            page.keyboard.press(key)
        until(page, "[262, 330, 392, 1500].every(heard) && !heard(294)")


@pytest.fixture(scope="module")
def piano(tmp_path_factory):
    """A wide chord, then a lone B flat, then a line of 10 s without a rest."""
    chord = [Note(1, 3, key) for key in (29, 60, 63, 65, 101)]
    line = [Note(8 + n / 2, 8.45 + n / 2, 60 + n % 2) for n in range(20)]
    parts = {"": [*chord, Note(4, 7, 70), *line, Note(19, 20, 60)]}
    folder, silence = tmp_path_factory.mktemp("piano"), {"piano": np.zeros(800)}
    return make_report(folder, silence, parts, curve=None, seconds=20, key=Key.named("Bb"))


def test_the_bar_and_the_notes_at_the_playhead_are_named_at_any_zoom(show, piano):
    page = show(piano)
    # A bar lasts 2.4 s.
    for seconds, bar, names in [(2, 1, "F1 C4 E♭4 F4 F7"), (6, 3, "B♭4"), (19.5, 9, "C4")]:
        seek(page, seconds)
        for keys in ("0", "++++++"):
            page.evaluate("written.clear()")
            press(page, *keys)
            until(page, f"{names.split()}.every((name) => written.has(name))")
            assert page.evaluate("texts('#now li')") == [f"Bar {bar}", names]


def test_zoom_enlarges_the_rows_and_a_lit_black_key_stays_short(show, piano):
    page = show(piano)
    seek(page, 5.5)
    lit = f"(x => column(x).filter((colour) => colour == '{AMBER}').length)"
    before = page.evaluate(f"{lit}(5)")
    press(page, *"+++++")
    until(page, f"{lit}(5) > Math.max(4 * {before}, 15)")
    assert page.evaluate(f"{lit}(30)") == 0
    seek(page, 19.5)
    until(page, f"{lit}(38) > 15")


def test_after_going_back_the_controls_and_the_sound_agree(show, duo, piano):
    page = show(duo)
    page.select_option("#speed", "0.5")
    page.click(".strip input")
    assert page.evaluate("gains[0].gain.value") == pytest.approx(0.75)
    page.goto((piano / "report.html").as_uri())
    page.go_back()
    until(page, "!one('#play').disabled && gains[0].gain.value == one('.strip input').value")
    speed = float(page.evaluate("one('#speed').value"))
    if not play(page):
        return
    # Both clocks are read in the same frame, and the median passes over a busy machine's stalls.
    mark = "marks.push([position(), tap.context.currentTime]), requestAnimationFrame(mark)"
    page.evaluate(f"(window.marks = [], requestAnimationFrame(function mark() {{ {mark} }}))")
    until(page, "new Set(marks.map(([time]) => time)).size > 10")
    steps = np.diff(page.evaluate("marks"), axis=0)
    steps = steps[(steps > 0).all(1)]
    assert np.median(steps[:, 0] / steps[:, 1]) == pytest.approx(speed, rel=0.2)


def test_the_keys_work_after_the_mouse_has_used_a_control(show, duo):
    page = show(duo)
    settings = "[one('#speed').value, one('.strip input').value, one('details').open]"
    for control in ("#speed", ".strip input", "summary", ".solo"):
        page.click("h1" if control == "#speed" else control)
        if control == "#speed":
            page.select_option(control, "0.5")
        chosen = page.evaluate(settings)
        for key, result in [
            ("ArrowRight", "position() >= 2"),
            ("ArrowLeft", "position() < 2"),
            ("Space", "one('#play').textContent == 'Pause'"),
            ("Space", "one('#play').textContent == 'Play'"),
            ("Home", "position() == 0"),
        ]:
            page.evaluate(f"one('{control}').focus()")
            press(page, key)
            until(page, result)
        assert page.evaluate(settings) == chosen


def test_what_the_mixer_shows_is_what_is_heard(show, duo):
    page = show(duo)

    def state():
        shown = "[...document.querySelectorAll('.strip')].map((n) => !n.matches('.silent'))"
        heard = page.evaluate("gains.map(({ gain }) => gain.value > 0)")
        assert page.evaluate(shown) == heard
        lit = "[...document.querySelectorAll('.strip [aria-pressed=true]')].map((n) => n.ariaLabel)"
        return heard, page.evaluate(lit)

    page.click("[aria-label='Solo notes']")
    assert state() == ([0, 0, 1, 0], ["Solo notes", "Mute pitch curve"])
    page.click("[aria-label='Mute notes']")
    assert state() == ([1, 1, 0, 0], ["Mute notes", "Mute pitch curve"])
    page.evaluate("(one('.strip input').value = 0, one('.strip input').oninput())")
    assert state()[0] == [0, 1, 0, 0]


def test_a_loop_grows_past_its_end_and_a_long_phrase_ends_at_its_rest(show, piano):
    page = show(piano)
    seek(page, 5)
    press(page, "l")
    assert page.evaluate("texts('#status')") == ["Loop from 0:03.8 to 0:07.1"]
    press(page, "ArrowRight", "ArrowRight", "]")
    assert page.evaluate("texts('#status')") == ["Loop from 0:03.8 to 0:09.0"]
    seek(page, 10)
    press(page, "l")
    assert page.evaluate("texts('#status')") == ["Loop from 0:07.8 to 0:18.1"]


def test_a_finger_scrolls_the_page_from_a_slider_and_moves_it_only_sideways(visit, duo):
    page = visit(duo, width=320, has_touch=True, is_mobile=True)
    page.add_style_tag(content="body { padding-bottom: 2000px }")
    session = page.context.new_cdp_session(page)

    def swipe(slider, across, up):
        slider.evaluate("(node) => node.scrollIntoView({ block: 'center' })")
        box, top = slider.bounding_box(), page.evaluate("scrollY")
        x, y = box["x"] + box["width"] / 4, box["y"] + box["height"] / 2
        for step, kind in enumerate(["Start", *["Move"] * 4 * bool(across or up), "End"]):
            points = [] if kind == "End" else [{"x": x + across * step, "y": y - up * step}]
            if kind == "End":
                page.wait_for_timeout(120)  # A finger that has stopped flings nothing.
            session.send(
                "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points}
            )
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done, 50)))")
        return page.evaluate("scrollY") - top

    for name, value in [("Position", "position()"), ("Volume of band", "gains[1].gain.value")]:
        slider, before = page.get_by_label(name), page.evaluate(value)
        assert swipe(slider, 1, 25) > 40 and page.evaluate(value) == before
        assert slider.input_value() == f"{before:g}"
        assert swipe(slider, 0, 0) == 0 and (tapped := page.evaluate(value)) != before
        assert swipe(slider, 10, 0) == 0 and page.evaluate(value) > tapped


def test_every_source_has_its_name_its_colour_its_notes_and_its_curve(show, tmp_path):
    names = ["lead_vocals", "bass", *"abcdefg"]
    times = np.arange(50 * SECONDS + 1) / 50
    parts = {name: [Note(1, 3, 81 - 3 * n)] for n, name in enumerate(names)}
    curves = {
        name: PitchCurve(times, np.where(times > 6, hz, 0.0))
        for name, hz in [("lead_vocals", 864), ("bass", 432)]
    }
    stems = dict.fromkeys(["lead_vocals", "bass", "drums"], np.zeros(800))
    page = show(make_report(tmp_path, stems, parts, curves=curves))
    page.click("[aria-label='Solo drums']")
    press(page, "0")
    seek(page, 2.5)
    assert page.evaluate("texts('#now li')")[1:3] == ["lead vocalsA5", "bassF♯5"]
    strips = ["lead vocals notes", "lead vocals pitch curve", "bass notes", "bass pitch curve"]
    assert page.evaluate("texts('.name')")[:7] == ["lead vocals", "bass", "drums", *strips]
    legend = "[...document.querySelectorAll('#now span')].map((n) => getComputedStyle(n).color)"
    colours = [colour[4:-1].replace(" ", "") for colour in page.evaluate(legend)]

    def drawn(seconds):
        found = page.evaluate(f"column(40 + (one('#roll').width - 40) * {seconds / SECONDS})")
        apart = np.array([[np.abs(rgb(a) - rgb(b)).max() for a in colours] for b in found])
        return list(dict.fromkeys(apart.argmin(1)[apart.min(1) < 55].tolist()))

    def rgb(text):
        return np.array(text.split(","), int)

    assert len(set(colours)) == len(names)
    assert [c for c in dict.fromkeys(page.evaluate("column(150)")) if c in colours] == colours
    assert drawn(9) == [0, 1]
    seek(page, 6.5)
    page.click("[aria-label='Solo bass pitch curve']")
    if play(page):
        until(page, "heard(432) && !heard(648) && heard(1296)")


@pytest.fixture(scope="module")
def band(tmp_path_factory):
    """A bass that never rests, two sung phrases three octaves above it, and their words."""
    bass = [Note(n / 2, n / 2 + 0.5, key) for n, key in enumerate([28, 33, 35, 40] * 6)]
    times = [(2, 2.5), (2.5, 3), (3, 4), (7, 8), (8, 9)]
    voice = [Note(*span, key) for span, key in zip(times, [67, 69, 72, 74, 76], strict=True)]
    texts = [("Hold", 1), ("the", 1), ("door,", 1), (MARKUP, 3), ("now", 3)]
    words = [
        Word(*span, text, line, (Syllable(*span, text),))
        for span, (text, line) in zip(times, texts, strict=True)
    ]
    words.insert(3, Word(4, 4, "unsung", 2))
    stems = {"bass": tone(200, SECONDS, gains=[1]), "lead_vocals": tone(500, SECONDS, gains=[1])}
    parts = {"bass": bass, "lead_vocals": voice}
    return make_report(tmp_path_factory.mktemp("band"), stems, parts, curve=None, words=words)


def status(page):
    return page.evaluate("one('#status').textContent")


def after_a_frame(page, expression):
    frame = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
    return page.evaluate(f"{frame}.then(() => {expression})")


def test_a_low_window_names_every_wide_note_and_fits_the_rows_to_what_is_heard(visit, band):
    page = visit(band, 1366, 657)
    seek(page, 2.7)
    until(page, "'E1 A1 B1 E2 G4 A4 C5 D5 E5'.split(' ').every((name) => written.has(name))")
    # The lit key of the sung A4 is as high as a row.
    row = "column(5).filter((colour) => colour == '125,220,138').length"
    press(page, *"+++")
    both = after_a_frame(page, row)
    assert both >= 9
    page.get_by_label("Mute bass", exact=True).click()
    assert after_a_frame(page, row) >= 2 * both
    press(page, "0")
    page.evaluate("written.clear()")
    seek(page, 0)
    assert {"G4", "E5"} <= set(shown := after_a_frame(page, "[...written]")) and "E1" not in shown


def test_loop_takes_the_singers_phrase_even_after_the_end_and_a_second_bracket_is_idle(visit, band):
    page = visit(band)
    for seconds, expected in [(0, "0:01.8 to 0:04.1"), (12, "0:06.8 to 0:09.1")]:
        seek(page, seconds)
        press(page, "l")
        assert status(page) == f"Loop from {expected}"
        press(page, "l")
    seek(page, 3)
    press(page, "[", "[", "ArrowRight", "]", "]")
    assert status(page) == "Loop from 0:03.0 to 0:05.0"
    press(page, "Space")
    until(page, "position() > 3.3")
    press(page, "]")
    assert status(page) == "Loop from 0:03.0 to 0:05.0"


def test_a_piano_key_sounds_and_leaves_the_playhead_and_the_loop(visit, duo):
    page = visit(duo)
    seek(page, 6)
    press(page, "l")
    loop, top = status(page), page.locator("#roll").bounding_box()
    lit = after_a_frame(page, f"column(38).indexOf('{AMBER}')")
    page.evaluate("void setInterval(() => (window.rang ||= heard(647)), 20)")
    page.mouse.click(top["x"] + 30, top["y"] + lit + 3)
    until(page, "window.rang")
    assert (status(page), page.evaluate("position()")) == (loop, 6)


def test_zoom_centres_the_playhead_and_the_mixer_is_readable(visit, band):
    page = visit(band, 390, 720, ending="#bass")
    assert page.evaluate("gains.map(({ gain }) => gain.value)") == [1, 0, 0, 0]
    seek(page, 4.8)
    press(page, *"++")
    middle = "Math.floor(40 + (one('#roll').width - 40) / 2) + 1"
    assert after_a_frame(page, f"column({middle})[2]") == "236,238,244"
    page.get_by_label("Volume of lead vocals", exact=True).fill("0.35")
    assert page.evaluate("texts('.level')") == ["100%", "35%", "100%", "100%"]
    names = page.locator(".name").all()
    assert len({name.bounding_box()["height"] for name in names}) == 1
    assert names[3].text_content() == "lead vocals notes"


def test_the_sung_line_is_shown_with_its_word_lit_and_a_click_goes_to_a_line(visit, band):
    page = visit(band)
    first, second = "Hold the door, ", f"{MARKUP} now "
    assert page.evaluate("texts('#words li')") == [first, second]
    for seconds, line, lit in [(0, first, []), (2.7, first, ["the"]), (8.5, second, ["now"])]:
        seek(page, seconds)
        assert page.evaluate("[texts('[aria-current]'), texts('.lit')]") == [[line], lit]
    page.get_by_text("door,").click()
    until(page, "position() == 1.8")
    press(page, "ArrowDown")
    until(page, "position() == 6.8")


def test_chords_are_spelt_as_chords_and_a_change_of_key_is_followed(visit, tmp_path):
    chords = {
        "B3 D♯4 F♯4": (59, 63, 66),
        "A♭3 C4 E♭4": (56, 60, 63),
        "F♯3 A♯3 C♯4": (54, 58, 61),
        "F3 A♭3 C4": (53, 56, 60),
        "E3 G♯3 B3 D4": (52, 56, 59, 62),
        "G♭3 B♭3 D♭4": (54, 58, 61),
    }
    notes = [Note(n, n + 1, key) for n, keys in enumerate(chords.values(), 3) for key in keys]
    notes += [Note(n, n + 1, key) for n, key in enumerate((59, 63, 66))]
    notes.sort()
    keys = {"key": Key.named("C"), "key_changes": ((8, Key.named("Db")),)}
    page = visit(make_report(tmp_path, {"piano": np.zeros(800)}, {"": notes}, curve=None, **keys))
    for place, names in enumerate(["B3", "D♯4", "F♯4", *chords]):
        seek(page, place + 0.5)
        assert page.evaluate("texts('#now li')")[1] == names
    assert "C major, then D♭ major" in page.evaluate("texts('#facts li')")
