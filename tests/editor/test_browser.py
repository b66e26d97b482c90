"""The main path of the real command, in a real Chromium."""

import contextlib
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from editor.driving import PATIENCE_SECONDS, until
from numpy.lib.stride_tricks import sliding_window_view
from playwright.sync_api import expect

from cqtdiff_jax.cli.main import main

# Keeps the last four seconds of all that reaches the loudspeakers.
TAP = """
const connect = AudioNode.prototype.connect;
let splitter, analysers = [];
AudioNode.prototype.connect = function (target, ...rest) {
  if (target instanceof AudioDestinationNode) {
    if (!splitter) {
      splitter = new ChannelSplitterNode(this.context);
      analysers = [0, 1].map(() => new AnalyserNode(this.context, { fftSize: 32768 }));
      analysers.forEach((analyser, channel) => connect.call(splitter, analyser, channel));
    }
    connect.call(this, splitter);
  }
  return connect.call(this, target, ...rest);
};
window.tapped = (channel) => {
  const samples = new Float32Array(32768);
  analysers[channel]?.getFloatTimeDomainData(samples);
  return samples.join(" ");
};
"""


@pytest.fixture
def editor(browser):
    """with editor(*arguments) as page. The server is killed at the end, with no chance to tidy up."""

    @contextlib.contextmanager
    def run(*arguments):
        command = [sys.executable, "-m", "cqtdiff_jax", "edit", "--no-browser", "--method", "lpc"]
        with subprocess.Popen([*command, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
            try:
                page, errors = browser.new_page(viewport={"width": 1280, "height": 720}), []
                page.set_default_timeout(1000 * PATIENCE_SECONDS)
                page.on("pageerror", lambda error: errors.append(error))
                page.on("console", lambda message: message.type == "error" and errors.append(message.text))
                page.add_init_script(TAP)
                page.goto(next(line.strip() for line in process.stdout if "http://" in line))
                expect(page.locator("#timeline")).to_have_attribute("aria-busy", "false")
                yield page
                assert not errors
                page.close()
            finally:
                process.kill()

    return run


def rows(page):
    return page.locator("#list").get_by_role("option")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def drag(page, start, stop, y=(0.1, 0.1)):
    """From one share of the timeline's width and height to another."""
    box = page.locator("#timeline").bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + y[0] * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + stop * box["width"], box["y"] + y[1] * box["height"], steps=3)
    page.mouse.up()


def played(page, channel):
    return np.array(page.evaluate(f"tapped({channel})").split(), float)


def places(sound, wanted):
    """Where `wanted` starts in `sound`, but for the rounding to 16 bits."""
    windows = sliding_window_view(sound, len(wanted))
    likely = np.flatnonzero(np.abs(windows[:, :8] - wanted[:8]).max(axis=1) < 2**-15)
    return [start for start in likely if np.abs(windows[start] - wanted).max() < 2**-15]


def spots_in(project):
    stored = json.loads(project.read_text())
    return sorted((stored["spots"][gap["spot"]] for gap in stored["gaps"]), key=lambda spot: spot["start"])


def test_from_opening_to_saving_and_back_after_a_kill(editor, take):
    before, damaged = take.read_bytes(), soundfile.read(take)[0]
    project, output = take.with_name("take.wav.cqtdiff.json"), take.with_stem("take.repaired")
    with editor(take) as page:
        expect(rows(page)).to_contain_text(["0:01.500", "0:04.000"])

        drag(page, 5 / 6, 5.1 / 6, y=(0.1, 0.6))
        expect(rows(page)).to_have_count(3)
        drag(page, 5.1 / 6, 5.2 / 6)
        expect(page.locator("#which")).to_contain_text("Gap of 20")
        page.get_by_label("Drag draws").select_option("box")
        drag(page, 2.5 / 6, 2.6 / 6, y=(0.3, 0.87))
        expect(rows(page)).to_have_count(4)
        _, box, _, drawn = spots_in(project)
        assert (drawn["start"], drawn["stop"]) == pytest.approx((40_000, 41_600), abs=50)
        assert 100 < box["band"][0] < 500 < box["band"][1] < 2000

        page.get_by_role("button", name="Repair all").click()
        expect(page.locator("#tally")).to_have_text("4 of 4 repaired")
        rows(page).nth(3).click()
        page.get_by_role("button", name="Keep original").click()
        expect(rows(page).nth(3)).to_contain_text("Left as it was")
        rows(page).first.click()
        page.get_by_label("Method").select_option("janssen")
        page.get_by_role("button", name="Another take").click()
        page.get_by_role("button", name="Keep take 2").click()
        expect(rows(page).first).to_contain_text("Take 2 of 2")
        page.get_by_role("button", name="Keep original").click()
        expect(rows(page).first).to_contain_text("Left as it was")
        page.get_by_role("button", name="Undo").click()
        states = ["Take 2 of 2", "Take 1", "Take 1", "Left as it was"]
        expect(rows(page)).to_contain_text(states)

        page.reload()
        expect(rows(page)).to_contain_text(states)
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("status")).to_contain_text("with 3 of 4 gaps repaired")

        saved, repaired = soundfile.read(output)[0], np.zeros(48_000, bool)
        repaired[12_000:12_400] = repaired[box["start"] : box["stop"]] = repaired[32_000:32_800] = True
        assert np.array_equal(saved[~repaired], damaged[~repaired])
        assert (saved[repaired] != damaged[repaired]).mean() > 0.95
        direct = take.with_stem("janssen")
        assert (
            main(["inpaint", str(take), "-o", str(direct), "--method", "janssen", "--gap", "1.5", "1.55"])
            == 0
        )
        assert np.array_equal(saved[12_000:12_400], soundfile.read(direct)[0][12_000:12_400])

        # The loop plays what was saved. After a switch to the original, the gap comes exactly a loop later.
        around, loop = slice(11_800, 12_600), 16_400
        press(page, "Space")
        until(lambda: all(places(played(page, channel), saved[around, channel]) for channel in (0, 1)))

        def switches_in_step():
            press(page, "2")
            until(lambda: places(played(page, 0)[-loop // 2 :], saved[around, 0]))
            press(page, "0")
            until(lambda: places(played(page, 0)[-loop // 2 :], damaged[around, 0]))
            sound = played(page, 0)
            kept, original = places(sound, saved[around, 0]), places(sound, damaged[around, 0])
            assert all((one - other) % loop == 0 for one in original for other in kept)
            return kept and original  # On a busy machine, one may have passed out of the tap by now.

        until(switches_in_step)
        expect(page.get_by_role("status")).to_contain_text("Save would write take 2")

    with editor(take) as page:
        expect(rows(page)).to_contain_text(states)
        expect(page.locator("#saved")).to_have_text("Saved as take.repaired.wav")

    assert main(["inpaint", str(take), "--project", str(project), "-o", str(take.with_stem("again"))]) == 0
    assert take.with_stem("again").read_bytes() == output.read_bytes()
    assert take.read_bytes() == before


def test_the_keyboard_alone_will_do_and_names_stay_text(editor, take):
    name, label = "&lt;b&gt; 'é'.wav", "<img src=x onerror=alert(1)>"
    take = take.rename(take.with_name(name))
    take.with_suffix(".txt").write_text(f"4\t4.1\t{label}\n")
    output, project = take.with_name("out.flac"), take.with_name("work.json")
    output.write_text("the user's own")
    with editor(take, "--gaps", take.with_suffix(".txt"), "-o", output, "--project", project) as page:
        expect(page.get_by_role("heading", level=1)).to_have_text(name)
        expect(rows(page)).to_contain_text([label])
        press(page, "d")
        expect(rows(page)).to_have_count(2)

        press(page, "n")
        expect(page.get_by_label("Start")).to_be_focused()
        page.keyboard.type("0:05,25")
        press(page, "Tab")
        page.keyboard.type("42400 samples")
        press(page, "Enter")
        expect(rows(page).last).to_contain_text("0:05.250")
        press(page, "Shift+ArrowRight", "Control+z", "Delete", "Control+z", "r")
        expect(rows(page).last).to_contain_text("Take 1")
        assert [(spot["start"], spot["stop"]) for spot in spots_in(project)][-1] == (42_000, 42_400)

        press(page, "ArrowUp", "r")
        expect(page.locator("#tally")).to_have_text("2 of 3 repaired")
        press(page, "0", "Enter")
        with page.expect_download() as download:
            press(page, "x")
        assert download.value.path().read_text().splitlines()[1] == f"4.000000\t4.100000\t{label}"

        press(page, "Control+s")
        expect(page.get_by_role("button", name="Keep it")).to_be_focused()
        assert output.read_text() == "the user's own"
        press(page, "Tab", "Enter")
        expect(page.get_by_role("status")).to_contain_text("with 1 of 3 gaps repaired")
        saved = soundfile.read(output)[0]
        changed = np.flatnonzero((saved != soundfile.read(take)[0]).any(axis=1))
        assert (changed[0], changed[-1]) == (42_000, 42_399)

        # Without the loop it plays on from the cursor, whole across the pieces that it is sent in.
        def plays_on():
            press(page, "g")
            expect(page.get_by_label("Cursor time")).to_be_focused()
            page.keyboard.type("3.5")
            press(page, "Enter")
            expect(page.get_by_label("Cursor time")).to_have_value("0:03.500")
            press(page, "Space")
            expect(page.locator("#play")).to_have_text("Stop")
            expect(page.locator("#play")).to_have_text("Play")
            return places(played(page, 1), saved[30_000:44_000, 1])

        press(page, "l")
        until(plays_on)
