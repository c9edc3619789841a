"""Take the README's picture of `majl app`, in Chromium, as it works on a generated song.

python docs/figures/app.py
"""

import shutil
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
import soundfile
from PIL import Image
from playwright.sync_api import sync_playwright

from majl_plugins.data.synthesis.tones import RATE, accompany, sing
from majl_plugins.tools.app.library import Library
from majl_plugins.tools.app.server import serving

SEED, SECONDS = 5, 10
WIDTH, HEIGHT, SHOWN_WIDTH = 1366, 720, 1000


def screenshot(song: Path) -> bytes:
    """The page once the song has been done for two purposes, the last two semitones lower."""
    library = Library(song.parent / "MAJL", None, None)
    with serving(library, 0, 300) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT}, color_scheme="dark")
        page.set_default_timeout(120_000)
        page.goto(address)
        for purpose, key in [("Voice alone", "Original"), ("Karaoke", "2 lower")]:
            page.get_by_role("radio", name=purpose).check()
            page.get_by_label("Key").select_option(key)
            page.locator("#songs").set_input_files(song)
            page.locator(".download:visible", has_text=purpose).wait_for()
        player = page.frame_locator("iframe")
        player.locator("#play:enabled").wait_for()
        player.locator("#position").fill("3.1")
        player.locator("#position").blur()
        # The usual folder is shown in place of the temporary one.
        page.locator("#folder").evaluate("(node) => (node.textContent = '~/Music/MAJL')")
        page.wait_for_timeout(500)
        return page.screenshot()


def main() -> None:
    """Write `app.png` beside this file."""
    rng = np.random.default_rng(SEED)
    song = sing(rng, SECONDS)[0] + 0.5 * accompany(rng, SECONDS)
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder, "song.wav"), 0.8 * song / np.abs(song).max(), RATE)
        picture = Image.open(BytesIO(screenshot(path))).convert("RGB")
    picture.thumbnail((SHOWN_WIDTH, HEIGHT), Image.Resampling.LANCZOS)
    small = picture.quantize(96, Image.Quantize.FASTOCTREE)
    small.save(Path(__file__).with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    main()
