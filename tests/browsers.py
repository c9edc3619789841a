"""Real browsers for the tests of pages. Neither may reach past this machine."""

import gc
import shutil
import socket
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
FIREFOX_PREFERENCES = {
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    # Going back then loads the page anew, which is when a browser restores old form values.
    "browser.sessionhistory.max_total_viewers": 0,
}


@contextmanager
def chromium():
    """Playwright's handle on the installed Chromium."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=CHROMIUM_FLAGS)


@contextmanager
def firefox(folder):
    """A tab of the installed Firefox, which Playwright cannot drive."""
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("needs Firefox")
    marionette = pytest.importorskip("marionette_driver.marionette")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    driver = marionette.Marionette(
        bin=program,
        port=port,
        headless=True,
        socket_timeout=90,
        prefs=FIREFOX_PREFERENCES,
        workspace=str(folder),
        gecko_log=str(folder / "firefox.log"),
    )
    try:
        driver.start_session()
        yield FirefoxPage(driver)
    finally:
        driver.cleanup()
        # The driver leaves a fresh profile, which could not clear itself away as Python exits.
        driver.instance.profile.cleanup()
        driver.instance = None
        gc.collect()


class FirefoxPage:
    """The few methods of Playwright's page that the tests in both browsers use."""

    def __init__(self, driver):
        self.driver = driver
        self.goto, self.go_back = driver.navigate, driver.go_back
        self.keyboard = SimpleNamespace(press=self._press)

    def evaluate(self, expression):
        return self.driver.execute_script(f"return {expression}", sandbox=None)

    def wait_for_function(self, function, polling):
        from marionette_driver import Wait

        wait = Wait(self.driver, timeout=30, interval=polling / 1000)
        wait.until(lambda _: self.evaluate(f"({function})()"), message=function)

    def click(self, selector):
        self.driver.find_element("css selector", selector).click()

    def select_option(self, selector, value):
        self.click(f'{selector} option[value="{value}"]')

    def _press(self, name):
        from marionette_driver.keys import Keys

        named = {"Space": " ", "Home": Keys.HOME, "ArrowLeft": Keys.LEFT, "ArrowRight": Keys.RIGHT}
        key = named.get(name, name)
        self.driver.actions.sequence("key", "keyboard").key_down(key).key_up(key).perform()
