"""The report in a real Chromium, judged by the sound that it puts out and by what it shows."""

import io
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ChordModel, tone, write_audio
from matplotlib.image import imread

from majl_plugins import Note, Options, PitchCurve, TempoMap, Transcription, separate_files
from majl_plugins.audio.writer import audio_writer
from majl_plugins.labels.midi import midi_bytes
from majl_plugins.outputs.report.page import write_report

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]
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
"""


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Opens a folder's report. It may raise no error, and ask for no other file."""
    problems, pages = [], []

    def open_page(folder, width=900, **settings):
        page = browser.new_page(viewport={"width": width, "height": 700}, offline=True, **settings)
        pages.append(page)
        page.set_default_timeout(90_000)
        page.add_init_script(TAP)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.goto((folder / "report.html").as_uri())
        page.on("request", lambda request: problems.append(request.url))
        page.wait_for_selector("#play:enabled")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert problems == []


def make_report(folder, stems, parts, title=""):
    for name, samples in stems.items():
        write_audio(folder / f"{name}.wav", samples)
    with audio_writer(song := folder / "song.flac", 16000, 1, tags={"title": title}) as append:
        append(sum(stems.values())[:, None])
    (folder / "notes.mid").write_bytes(midi_bytes(parts))
    times = np.arange(50 * SECONDS + 1) / 50
    curve, tempo = PitchCurve(times, np.full(len(times), 1000.0)), TempoMap(times[::30])
    found = Transcription(parts, curve, tuning=432, tempo=tempo, seconds=SECONDS)
    write_report(found, folder, song, list(stems), "wav")
    return folder


@pytest.fixture(scope="module")
def duo(tmp_path_factory):
    stems = {"vocals": tone(500, SECONDS, gains=[1]), "band": tone(200, SECONDS, gains=[1])}
    return make_report(tmp_path_factory.mktemp("duo"), stems, {"": NOTES}, MARKUP)


def until(page, condition):
    page.wait_for_function(f"() => {condition}", polling=30)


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
