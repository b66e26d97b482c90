"""The page in a real Chromium: first the real command's main path, and then each rule that the page keeps."""

import contextlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from editor.driving import CHROMIUM_FLAGS, PATIENCE_SECONDS, User, find_browser, until
from numpy.lib.stride_tricks import sliding_window_view
from playwright.sync_api import expect, sync_playwright

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.editor import document, server
from cqtdiff_jax.files import batch
from cqtdiff_jax.repair import Repairer

FIRST, SECOND = (12_000, 12_400), (32_000, 32_800)
"""The dropouts of `take`."""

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


@pytest.fixture(scope="module")
def browser():
    path = find_browser("CQTDIFF_CHROMIUM", "chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=1000 * PATIENCE_SECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@pytest.fixture(scope="module")
def tab(browser):
    """One for all tests of rules, as a new one costs more than most of them."""
    page = browser.new_page(viewport={"width": 1100, "height": 640})
    page.set_default_timeout(1000 * PATIENCE_SECONDS)
    page.errors = []
    page.on("pageerror", lambda error: page.errors.append(error))
    return page


@pytest.fixture
def visit(tab, edit):
    """with visit(**setup) as user: the page of a session in this process, whose work a test can hold up."""

    @contextlib.contextmanager
    def open_page(**setup):
        with (
            edit(**setup) as session,
            server.listen(0) as listener,
            server.serving(session, listener) as address,
        ):
            tab.errors.clear()
            tab.goto(address)
            tab.wait_for_selector("#timeline[aria-busy]")
            user = User(tab, session)
            user.settle()
            yield user
            assert not tab.errors

    return open_page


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


# No audio and no work is lost.


def test_another_transfer_is_refused_and_the_same_samples_replay_anywhere(visit, take, music, capsys):
    with visit() as user:
        user.press("Shift+R", "Control+s")
        user.wait()
    project, moved = user.session.document.path, take.with_name("moved")
    moved.mkdir()
    shutil.copy(project, moved)
    shutil.copytree(user.session.repairs.shelf.folder, moved / "take.wav.cqtdiff.takes")
    soundfile.write(moved / "copy.flac", soundfile.read(take)[0], 8000)
    replay = ["--project", str(moved / project.name), "-o", str(moved / "out.wav"), "--overwrite"]
    assert (
        main(["inpaint", str(moved / "copy.flac"), *replay]) == 0 and "warning" not in capsys.readouterr().err
    )
    assert np.array_equal(soundfile.read(moved / "out.wav")[0], soundfile.read(user.session.output.path)[0])

    audio = soundfile.read(take)[0]
    audio[slice(*FIRST)], audio[26_000:26_400] = music(0.05)[:, None], 0
    soundfile.write(take, audio, 8000, "PCM_16")
    for command in (["edit", str(take), "--no-browser"], ["inpaint", str(take), *replay]):
        assert main(command) == 1 and "made for other audio" in capsys.readouterr().err


def test_a_cancelled_save_writes_nothing_and_is_named(visit, gate, take):
    with visit() as user:
        output = user.session.output.path
        with gate() as held:
            user.press("Shift+R", "Control+s")
            held.wait()
            user.press("Escape")
            assert user.text("#message") == f"Cancelled repairing and saving. {output} was not written."
        with gate(batch, "write_jobs") as held:
            user.press("Control+s")
            held.wait()
            user.press("Escape")
        user.press("Shift+R")  # It runs after what is left of the Save.
        user.wait()
        assert user.states == ["Take 1"] * 2 and user.text("#saved").startswith("Not yet saved")
    assert {path.name for path in take.parent.iterdir()} == {
        "take.wav", "take.wav.cqtdiff.json", "take.wav.cqtdiff.takes"
    }  # fmt: skip


def test_a_second_editor_is_refused_and_a_change_that_is_not_written_is_not_shown(
    visit, take, monkeypatch, capsys
):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with visit() as user:
        assert main(["edit", str(take), "--no-browser"]) == 1
        assert "another editor has" in capsys.readouterr().err
        with monkeypatch.context() as patch:
            patch.setattr(document, "write_project", full_disk)
            for key in ("r", "k", "Delete", "Shift+ArrowRight"):
                user.press("ArrowUp", key)
                user.wait()
                assert "this change was not made" in user.text("#message"), key
                assert user.states == ["Not repaired"] * 2 and not user.page.locator("#hear-1").count()
        user.press("r")
        user.wait()
        assert user.states == ["Take 1", "Not repaired"] and user.spans == [FIRST, SECOND]


def test_typed_text_belongs_to_the_gap_that_it_was_typed_for(visit):
    with visit() as user:
        for field, text in (("start", "1.49"), ("stop", "1.56"), ("low", "300"), ("high", "2.5k")):
            user.pick(0)
            user.type(field, text)
            user.pick(1)
            assert user.page.locator("#start").input_value() == "0:04.000000"
        assert user.spans == [(11_920, 12_480), SECOND]
        assert [spot["band"] for spot in user.spots] == [[300, 2500], None]


def test_end_moves_only_if_start_would_pass_it(visit, tmp_path, music):
    soundfile.write(tmp_path / "long.wav", music(45), 8000)
    with visit(path=tmp_path / "long.wav", gaps=[Gap(20, 21)]) as user:
        user.pick(0)
        user.type("start", "18.9", "Enter")
        assert user.spans == [(151_200, 168_000)]
        user.type("stop", "19")
        user.type("start", "17", "Enter")
        assert user.spans == [(136_000, 152_000)]
        user.type("start", "40", "Enter")
        assert user.spans == [(320_000, 336_000)]
        user.type("start", "1", "Tab")  # Too long a gap, until its End comes.
        assert user.focus == "stop" and user.spans == [(320_000, 336_000)]
        user.type("stop", "44,100 samples", "Enter")
        assert user.spans == [(8000, 44_100)] and user.focus == "timeline"


def test_a_refused_text_and_the_focus_stay_in_the_field(visit):
    with visit() as user:
        user.pick(0)
        for field, text, key, reason in (
            ("start", "1,500 ms", "Tab", "could mean 1500 or 1.5"),
            ("high", "1,500", "Enter", "could mean 1500 or 1.5"),
            ("stop", "1.2", "Tab", "must end after it starts"),
            ("clock", "soon", "Enter", "is not a number"),
        ):
            user.type(field, text, key)
            assert reason in user.text("#message") and user.focus == field
            assert user.page.locator(f"#{field}").input_value() == text
            user.press("Escape")
            assert user.focus == "timeline" and user.page.locator(f"#{field}").input_value() != text
        user.type(
            "start", "1.4x", "Enter", "Backspace", "Backspace"
        )  # Before the refusal has come, or after.
        assert user.spans == [FIRST, SECOND] and user.focus == "start"


# A choice is made only by the user.


def test_enter_never_gives_up_on_a_gap(visit):
    with visit() as user:
        user.pick(0)
        user.type("stop", "1.56", "Enter", "Enter")
        user.click("Hear original")
        user.press("Space", "Enter")
        assert user.states == ["Not repaired"] * 2 and "K leaves it" in user.text("#message")
        user.press("k")
        assert user.states == ["Left as it was", "Not repaired"]


def test_undo_of_repair_all_returns_to_not_repaired_even_while_it_runs(visit, gate):
    with visit(gaps=[Gap(second, second + 0.05) for second in range(1, 6)]) as user:
        with gate(user.session.document, "changing", passes=1) as held:
            user.press("Shift+R")
            held.wait()
            user.settle()
            assert user.states == ["Take 1", *["Repairing…"] * 4]
            user.press("Control+z")
            assert user.states == ["Not repaired"] * 5
        user.press("Control+s")  # It runs after what is left of the repair.
        user.wait()
        assert user.states == ["Not repaired"] * 5 and len(user.session.document.project.repairs) == 1
        for key, state in (("Shift+R", "Take 1"), ("Control+z", "Not repaired"), ("Shift+R", "Take 1")):
            user.press(key)
            user.wait()
            assert user.states == [state] * 5


def test_a_take_that_comes_does_not_replace_the_one_picked_meanwhile(visit, gate):
    with visit() as user:
        user.press("ArrowDown", "r", "m")
        user.wait()
        with gate():
            user.press("r", "1")
        user.wait()
        assert "Take 1" in user.text(".take.heard")
        user.press("Enter")
        assert user.states[0] == "Take 1 of 2"


def test_marking_and_slips_change_no_other_gaps_choice(visit):
    with visit() as user:
        user.press("ArrowDown", "r", "ArrowDown", "k", "f")
        user.wait()
        repaired = user.session.sound(*FIRST, None)
        for start, stop in ((1.8, 1.53), (4.4, 4.05)):
            user.drag(user.point(start), user.point(stop, lane=1))
        assert user.states == ["⚠ Take 1", "Not repaired", "Left as it was", "Not repaired"]
        user.press("Control+s")
        user.wait()
        saved = soundfile.read(user.session.output.path)[0][slice(*FIRST)]
        assert np.allclose(saved, repaired.T, atol=2**-15) and saved.any()

        user.pick(0)
        before = user.spans
        user.drag(user.point(1.515), by=(4, 2))
        user.drag(user.point(1.5), by=(-4, 0))
        user.drag(user.point(1), by=(1, 30))
        assert user.spans == before and user.states[0] == "⚠ Take 1"
        user.drag(user.point(1.525), by=(-40, 0))
        assert user.states[0] == "Not repaired" and "Undo brings its take back" in user.text("#message")


def test_a_double_delete_and_keys_in_a_drop_down_do_no_harm(visit):
    with visit() as user:
        user.press("ArrowDown", "f")
        for name in ("method", "find", "tool"):
            user.page.locator(f"#{name}").focus()
            user.press("r", "b", "Backspace", "Delete", "Escape")
            assert user.focus == "timeline"
        user.wait()
        assert user.spans == [FIRST, SECOND] and user.states == ["Not repaired"] * 2
        user.press("Delete", "Delete")
        assert user.spans == [SECOND]


def test_a_box_is_drawn_as_the_pointer_goes(visit):
    def drawn(start, to=None, **options):
        user.drag(start, to, shift=True, **options)
        (box,) = (spot for spot in user.spots if spot["band"])
        assert user.spans[0] == (8000, 24_000)
        user.press("Control+z")
        return box["channel"], box["band"]

    with visit(gaps=[Gap(1, 3)]) as user:
        user.press("ArrowDown")
        corner = user.point(1.5, 0, 0.7)
        channel, band = drawn(corner, user.point(2, 0, 0.3))
        assert channel == 0 and 4 < band[1] / band[0] < 10
        assert drawn(corner, user.point(2, 1, 0.3)) == (None, pytest.approx(band, rel=0.05))
        assert drawn(corner, user.point(2, 1)) == (0, [0, band[1]])
        _, (low, high) = drawn(corner, by=(60, 0))
        assert 1.1 * low < band[1] < high / 1.1

        user.drag(corner, by=(60, 40), shift=True, before_release=["Escape"])
        user.press("ArrowDown")
        user.drag(corner, by=(60, 40), before_release=["Escape"])
        assert user.spans == [(8000, 24_000)]


@pytest.mark.parametrize("band", [(400, 800), (5, 20), (500, 510)])
def test_a_box_that_is_moved_keeps_its_shape(visit, band):
    with visit(gaps=[Gap(2, 3, None, "", band)]) as user:
        user.press("ArrowDown", "f")
        lowest = user.page.evaluate("import('./store.js').then((store) => store.recording.lowestHz)")
        height = max(np.log(np.sqrt(np.prod(band)) / lowest) / np.log(4000 / lowest), 0.01)
        for start, by in ((user.point(2.5, 0, height), (40, 3)), (user.point(2.5), (-40, 25))):
            before = user.spans[0][0]
            user.drag(start, by=by)
            assert (user.spans[0][0] - before) * by[0] > 0 and user.spots[0]["band"] == list(band)
        for down in (-140, 250):
            user.drag(user.point(2.5, 0, height), by=(0, down))
            low, high = user.spots[0]["band"]
            assert high / low == pytest.approx(band[1] / band[0], rel=0.06) and user.spans == [
                (16_000, 24_000)
            ]
            assert (high > 2000) if down < 0 else (low <= lowest)
            user.press("Control+z")


# The page shows what is so.


def test_find_adds_to_a_project_and_revives_nothing_and_the_page_sets_the_sensitivity(visit, edit, take):
    audio = soundfile.read(take)[0]
    audio[[5000, 20_000]] += 0.6
    soundfile.write(take, audio, 8000, "PCM_16")
    with edit() as session:
        session.document.delete(0)
    finding = {"find": "clicks", "repairer": Repairer(method="lpc", find="clicks", sensitivity=6)}
    with visit(**finding) as user:
        assert [spot["label"] for spot in user.spots] == ["click", "click", "silence"]
        user.press("ArrowDown", "Delete")
    with visit(**finding) as user:
        assert len(user.states) == 2 and user.page.locator("#sensitivity").input_value() == "6"
        user.page.locator("#sensitivity").select_option("8")
        with user.page.expect_request("**/do") as request:
            user.click("Detect")
        user.wait()
        assert request.value.post_data_json["sensitivity"] == 8 and len(user.states) >= 4


def test_a_lost_take_is_not_shown_as_repaired_and_its_restoring_resumes(visit, edit, gate):
    with edit() as session:
        session.repair(None, "lpc")
        session.wait()
    shutil.rmtree(session.repairs.shelf.folder)
    with gate() as held, visit(waits=False) as user:
        held.wait()
        user.press("ArrowDown", "Escape")
        held.open()
        assert user.states == ["⚠ Take 1 is lost"] * 2 and user.text("#tally") == "0 of 2 repaired"
        assert user.text("#keep-1") == "Kept, but lost"
        expect(user.page.locator(".take .warning")).to_be_in_viewport(ratio=1)
        user.click("Make it again")
        user.wait()
        assert user.states == ["⚠ Take 1", "⚠ Take 1 is lost"] and "made again" in user.text(".take .warning")
        user.press("ArrowDown")
        user.wait()
        assert user.text("#tally") == "2 of 2 repaired"


def test_save_says_which_take_it_wrote_and_the_header_follows_the_disk(visit):
    with visit() as user:
        user.press("ArrowDown", "r", "m", "r")
        user.wait()
        user.press("Control+s")
        user.wait()
        assert "at 1.500 s it holds take 1, and not take 2, which you heard" in user.text("#message")
        assert user.text("#saved") == "Saved as take.repaired.wav"
        user.session.output.path.unlink()
        expect(user.page.locator("#saved")).to_have_text("Not yet saved as take.repaired.wav")


def test_the_list_marks_the_fills_that_inpaint_doubts_and_so_does_a_replay(visit, tmp_path, music):
    def report(*options):
        arguments = [path, "-o", tmp_path / "out.wav", "--overwrite", "--report", *options]
        assert main(["inpaint", *map(str, arguments)]) == 0
        (outcome,) = json.loads((tmp_path / "out.wav.json").read_text())["files"]
        return [(gap["confidence"], gap["doubtful"]) for gap in outcome["gaps"]]

    # The long gap hides a change from a chord to noise.
    path, noise = tmp_path / "change.wav", np.random.default_rng(0).normal(0, 0.1, 16_000)
    soundfile.write(path, np.concatenate([music(3), noise]), 8000)
    with visit(path=path, gaps=[Gap(1, 1.02), Gap(2.6, 3.4)]) as user:
        user.press("Shift+R")
        user.wait()
        assert ["doubtful" in row for row in user.page.locator(".row").all_inner_texts()] == [False, True]
        user.click("1 doubtful")
        assert "Doubtful" in user.text(".take.heard")
    direct = report("--method", "lpc", "--gap", 1, 1.02, "--gap", 2.6, 3.4)
    assert [doubtful for _, doubtful in direct] == [False, True]
    (tmp_path / "out.wav.json").unlink()
    assert report("--project", user.session.document.path) == direct


def test_stepping_centres_each_gap_in_order_of_time(visit):
    with visit(gaps=[Gap(1, 1.5, 0), Gap(1.4, 1.7, 0), Gap(1.2, 1.3, 1), Gap(3, 3.3)]) as user:
        assert user.page.locator(".row b").all_inner_texts() == [
            "0:01.000",
            "0:01.200",
            "0:01.400",
            "0:03.000",
        ]
        assert [float(line.split()[0]) for line in user.session.labels().splitlines()] == [1, 1.2, 1.4, 3]
        for middle in (1.25, 1.25, 1.55, 3.15):
            start, stop = user.press("f", "ArrowDown")
            assert (start + stop) / 2 == pytest.approx(middle, abs=0.001) and stop - start < 3


def test_an_edit_shows_where_it_acts(visit):
    with visit() as user:
        user.drag(user.point(5, lane=1), user.point(5.2, lane=1, height=0.5))
        assert user.spots[2]["channel"] == 1
        user.page.locator("#lanes").select_option("1")
        user.page.locator("#channel").select_option("0")
        user.settle()
        assert user.page.locator("#lanes").input_value() == "0"

        user.pick(2)
        for key, said in (
            ("Delete", "Deleted the gap at"),
            ("Control+z", "Undid the"),
            ("Control+y", "Redid the"),
        ):
            assert user.press("Home")[1] < 5
            start, stop = user.press(key)
            assert start < 5.1 < stop and re.match(f"{said} .*0:0[45]", user.text("#message"))

        user.press("ArrowUp", "ArrowUp", "f")
        user.drag(user.point(3, lanes=1), by=(0, 0))
        user.press("]")
        assert user.spans[0] == pytest.approx((12_000, 24_000), abs=100)
        user.page.keyboard.press("?")
        expect(user.page.locator("#help")).to_contain_text("Shift-drag")
        user.page.keyboard.press("Escape")


def test_no_module_awaits_at_its_top_level(tab):
    """Safari can fail on such modules (WebKit bug 242740). A static block allows no await, as its body."""
    tab.goto("about:blank")
    parses = """(body) => {
      try { return Boolean(new Function(`class A { static { ${body} } }`)); } catch { return false; }
    }"""
    assert not tab.evaluate(parses, "const a = await (b);")
    for path in (Path(server.__file__).parent / "page").glob("*.js"):
        body = re.sub(r"(?m)^import [^;]*;|^export ", "", path.read_text(encoding="utf-8"))
        assert tab.evaluate(parses, body), path
