"""Driving the page as a user does: Chromium through Playwright, and Firefox through its own Marionette."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import time

import pytest

PATIENCE_SECONDS = 120
CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
# Marionette turns off updates, telemetry and the like by itself. With no DNS, nothing else gets out.
FIREFOX_PREFERENCES = {
    "marionette.port": 0,
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    # The rest saves time.
    "layout.frame_rate": 5,
    "ui.prefersReducedMotion": 1,
    "sidebar.revamp": False,
    "browser.ml.enable": False,
    "browser.preonboarding.enabled": False,
    "browser.translations.enable": False,
    "browser.urlbar.quicksuggest.enabled": False,
    "extensions.webextensions.remote": False,
    "browser.startup.page": 0,
    "browser.newtabpage.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    "fission.autostart": False,
}
RULER, WAVE_SHARE = 22, 0.3

# Resolves once the page has acted on all input so far, and has the server's latest state. It gives the view.
SETTLE = """async () => {
  const { inTurn, refresh, state } = await import(new URL("store.js", location.href));
  await inTurn(() => {});
  await inTurn(refresh);
  return { start: state.start, stop: state.stop };
}"""


def find_browser(variable, *names):
    """A browser that the environment names must be there. Otherwise its tests may be skipped."""
    named = os.environ.get(variable)
    path = next(filter(None, map(shutil.which, [named] if named else names)), None)
    if path is None:
        (pytest.fail if named else pytest.skip)(f"there is no {named or names[0]}; .ci/editor installs it")
    return path


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


class User:
    """At a Playwright page. Each action returns when the page has acted on it."""

    def __init__(self, page, session):
        self.page, self.session = page, session

    def settle(self):
        view = self.page.evaluate(SETTLE)
        return tuple(view[edge] / self.session.recording.sample_rate for edge in ("start", "stop"))

    def wait(self):
        """For the server's work too."""
        self.settle()
        self.session.wait()
        self.settle()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        return self.settle()

    def type(self, field, text, *keys):
        self.page.locator(f"#{field}").fill(text)
        self.press(*keys)

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).dispatch_event("click")
        self.settle()

    def pick(self, row):
        box = self.page.locator(".row").nth(row).bounding_box()
        self.page.mouse.click(box["x"] + 20, box["y"] + 20)
        self.settle()

    def point(self, seconds, lane=0, height=None, lanes=2):
        """In a lane's waveform, or at a share of its spectrogram's height from the bottom."""
        (start, stop), box = self.settle(), self.page.locator("#timeline").bounding_box()
        down = WAVE_SHARE / 2 if height is None else 1 - height * (1 - WAVE_SHARE)
        x = box["x"] + box["width"] * (seconds - start) / (stop - start)
        return x, box["y"] + RULER + (lane + down) * (box["height"] - RULER) / lanes

    def drag(self, start, to=None, by=None, shift=False, before_release=()):
        mouse, keyboard = self.page.mouse, self.page.keyboard
        if shift:
            keyboard.down("Shift")
        mouse.move(*start)
        mouse.down()
        mouse.move(*(to or (start[0] + by[0], start[1] + by[1])), steps=2)
        for key in before_release:
            keyboard.press(key)
        mouse.up()
        if shift:
            keyboard.up("Shift")
        self.settle()

    def text(self, selector):
        return self.page.locator(selector).inner_text()

    @property
    def states(self):
        return self.page.locator(".row .state").all_inner_texts()

    @property
    def focus(self):
        return self.page.evaluate("document.activeElement.id")

    @property
    def spots(self):
        """The gaps that are on disk, in order of time."""
        stored = json.loads(self.session.document.path.read_text())
        spots = (stored["spots"][gap["spot"]] for gap in stored["gaps"])
        return sorted(spots, key=lambda spot: spot["start"])

    @property
    def spans(self):
        return [(spot["start"], spot["stop"]) for spot in self.spots]


class Marionette:
    """A client of Firefox's protocol, in which a message is its length, a colon and JSON."""

    def __init__(self, connection):
        self._stream = connection.makefile("rwb")
        self._receive()
        self.call("NewSession")
        self.call("SetTimeouts", script=1000 * PATIENCE_SECONDS)

    def call(self, command, **parameters):
        message = json.dumps([0, 1, f"WebDriver:{command}", parameters]).encode()
        self._stream.write(b"%d:%b" % (len(message), message))
        self._stream.flush()
        *_, error, result = self._receive()
        assert error is None, error
        return result

    def evaluate(self, expression):
        return self.call("ExecuteScript", script=f"return {expression}", args=[], sandbox=None)["value"]

    def texts(self, selector):
        return self.evaluate(f"[...document.querySelectorAll({selector!r})].map((each) => each.textContent)")

    def press(self, keys, holding=""):
        strokes = [{"type": way, "value": key} for key in keys for way in ("keyDown", "keyUp")]
        down, up = ([{"type": way, "value": key} for key in holding] for way in ("keyDown", "keyUp"))
        self.call("PerformActions", actions=[{"type": "key", "id": "keys", "actions": down + strokes + up}])

    def drag(self, selector, start, stop):
        """Between two shares of an element's width and height. Equal ones make a click."""
        box = self.evaluate(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")
        first, last = (
            {
                "type": "pointerMove",
                "x": round(box["x"] + x * box["width"]),
                "y": round(box["y"] + y * box["height"]),
            }
            for x, y in (start, stop)
        )
        steps = [first, {"type": "pointerDown", "button": 0}, last, {"type": "pointerUp", "button": 0}]
        self.call("PerformActions", actions=[{"type": "pointer", "id": "mouse", "actions": steps}])

    def _receive(self):
        length = b"".join(iter(lambda: self._stream.read(1) or b":", b":"))
        return json.loads(self._stream.read(int(length)))


@contextlib.contextmanager
def firefox(profile):
    command = [find_browser("CQTDIFF_FIREFOX", "firefox-esr", "firefox"), "--headless", "--marionette"]
    profile.mkdir()
    lines = (
        f"user_pref({json.dumps(name)}, {json.dumps(value)});\n"
        for name, value in FIREFOX_PREFERENCES.items()
    )
    (profile / "user.js").write_text("".join(lines))
    environment = os.environ | {
        "HOME": str(profile),
        "MOZ_HEADLESS_WIDTH": "1000",
        "MOZ_HEADLESS_HEIGHT": "700",
    }
    with subprocess.Popen([*command, "--no-remote", "--profile", profile], env=environment) as process:
        try:
            told = profile / "MarionetteActivePort"
            port = int(until(lambda: told.exists() and told.read_text()))
            with socket.create_connection(("127.0.0.1", port), 2 * PATIENCE_SECONDS) as connection:
                yield Marionette(connection)
        finally:
            process.terminate()
