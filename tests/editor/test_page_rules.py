"""Each rule that the page keeps, in a real Chromium."""

import contextlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from editor.driving import PATIENCE_SECONDS, User
from playwright.sync_api import expect

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.editor import document, server
from cqtdiff_jax.files import batch
from cqtdiff_jax.repair import Repairer

FIRST, SECOND = (12_000, 12_400), (32_000, 32_800)
"""The dropouts of `take`."""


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
