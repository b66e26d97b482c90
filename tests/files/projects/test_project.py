"""The project file and its replay, which need no editor."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax import inpaint
from cqtdiff_jax.audio import open_audio
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.identity import check_recording, identify
from cqtdiff_jax.files.projects.project import Identity, Project, Spot, as_ranges, from_ranges
from cqtdiff_jax.files.projects.storage import read_project, write_project
from cqtdiff_jax.files.projects.takes import TakeMaker, settings_of
from cqtdiff_jax.files.projects.version1 import absent_finding
from cqtdiff_jax.repair import Repairer

# Version 1, as released. Spot 1 was a gap when spot 0 was repaired, and has since been deleted.
STORED = """{
 "format": "cqtdiff-project",
 "version": 1,
 "recording": {"sample_rate": 8000, "channels": 1, "frames": 16000, "levels": \
[0.103142, 0.101128, 0.102284, 0.10337], "track": 0},
 "saved": {},
 "gaps": [
  {"spot": 0, "keep": null},
  {"spot": 2, "keep": "original"}
 ],
 "spots": [
  {"start": 4000, "stop": 4400, "channel": null, "label": "squeak", "band": null},
  {"start": 4500, "stop": 4800, "channel": 0, "label": "", "band": null},
  {"start": 12000, "stop": 12400, "channel": null, "label": "", "band": [100.0, 900.0]}
 ],
 "repairs": [
  {"settings": {"method": "lpc"}, "seed": 0, "take": 0, "spots": [0], "damaged": [[0, 2]], \
"sketch": [2.47581333, 2.23634358, -2.99413125, 0.217402253, -0.352467433], "warnings": [], "donors": []}
 ]
}
"""


@pytest.fixture
def files(tmp_path, music):
    soundfile.write(tmp_path / "take.wav", music(), 8000, "DOUBLE")
    (tmp_path / "project.json").write_text(STORED)
    return tmp_path / "take.wav", tmp_path / "project.json"


def replay(files, *options):
    return ["inpaint", str(files[0]), "--project", str(files[1]), "-o", f"{files[0]}.wav", *options]


def test_version_1_is_written_as_version_2_with_its_implied_choice(files):
    project = read_project(files[1])
    with open_audio(files[0]) as recording:
        project.recording = identify(recording)
    write_project(files[1], project)
    assert json.loads(files[1].read_text())["version"] == 2
    assert read_project(files[1]) == project and project.gaps == {0: 0, 2: "original"}

    whole = files[1].read_text()
    for old, new in (
        ('"samples": ""', '"samples": "../take"'),
        ('"original"', "0"),
        ('"digest": "', '"digest": "x'),
    ):
        files[1].write_text(whole.replace(old, new))
        with pytest.raises(InputError, match="is damaged"):
            read_project(files[1])


def test_a_recording_is_known_by_its_samples(tmp_path, music):
    def identity(name, audio):
        soundfile.write(tmp_path / name, audio, 8000)
        with open_audio(tmp_path / name) as recording:
            return identify(recording)

    audio = (music(9) * 32768).astype(np.int16)
    other = audio + (np.arange(len(audio)) == 70_000).astype(np.int16)
    assert identity("a.wav", audio) == identity("b.flac", audio) != identity("c.wav", other)

    # Another machine's decoder may round a lossy file otherwise, which changes its digest.
    lossy = identity("a.ogg", audio)
    elsewhere = Project(lossy._replace(digest="0" * 64, sketch=tuple(np.add(lossy.sketch, 1e-5))))
    other[70_000:70_010] = 0
    soundfile.write(tmp_path / "c.ogg", other, 8000)
    with open_audio(tmp_path / "a.ogg") as same, open_audio(tmp_path / "c.ogg") as changed:
        check_recording(tmp_path, elsewhere, same)
        with pytest.raises(InputError, match="made for other audio"):
            check_recording(tmp_path, elsewhere, changed)


@pytest.mark.parametrize(("clicks", "accepted"), [(3, True), (2, True), (1, False)])
def test_version_1_needs_half_of_its_clicks(files, music, clicks, accepted):
    audio, places = music(), [3000, 7000, 11_000]
    audio[places[:clicks]] += 0.6
    soundfile.write(files[0], audio, 8000, "DOUBLE")
    spots = [Spot(place, place + 1, None, "click") for place in places]
    with open_audio(files[0]) as recording:
        absent = absent_finding(Project(identify(recording), spots, gaps=dict.fromkeys(range(3))), recording)
    assert (absent is None) == accepted


def test_version_1_replays_without_the_extra(files, music):
    code = "import sys; sys.modules['aiohttp'] = None; from cqtdiff_jax.cli.main import main; exit(main())"
    result = subprocess.run([sys.executable, "-c", code, *replay(files)], capture_output=True, text=True)
    assert result.returncode == 0 and "0.500 s had lost its samples" in result.stderr, result.stderr
    expected = music()
    expected[4000:4400] = inpaint(music(), 8000, [(0.5, 0.55), (0.5625, 0.6)], method="lpc")[4000:4400]
    np.testing.assert_allclose(soundfile.read(f"{files[0]}.wav")[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "upgrade cqtdiff"),
        ("\n}\n", "", "is not a project"),
        ('"saved": {},', "", "it lacks 'saved'"),
        ('"spot": 2', '"spot": 3', "is damaged"),
        ('"keep": null', '"keep": 1', "is damaged"),
        ('"stop": 4400', '"stop": 44000', "is damaged"),
        ("[[0, 2]]", "[[1, 2]]", "is damaged"),
        ("[[0, 2]]", "[[0, 20000000000]]", "is damaged"),
        ('"donors": []', '"donors": [{"spot": 0}]', "is damaged"),
        ('"frames": 16000', '"frames": 16001', "for other audio"),
        ('"levels": [0.', '"levels": [1.', "for other audio"),
        ('"lpc"', '"magic"', "no method 'magic'"),
        ('"lpc"', '"lpc", "colour": 1', "upgrade cqtdiff"),
    ],
)
def test_a_bad_project_is_refused_in_one_line(files, capsys, old, new, message):
    assert old in STORED
    files[1].write_text(STORED.replace(old, new))
    assert main(replay(files)) == 1
    assert message in (error := capsys.readouterr().err) and error.count("\n") == 1


@pytest.mark.parametrize(
    "options", [["--gap", "1", "1.1"], ["--takes", "2"], ["--method", "lpc"], ["--close"]]
)
def test_options_that_a_replay_would_ignore_are_refused(files, capsys, options):
    assert main(replay(files, *options)) == 1
    assert "leave those options out" in capsys.readouterr().err


def test_only_the_command_line_names_files(files, monkeypatch):
    monkeypatch.chdir(files[0].parent)
    variant = files[0].with_name("mine.py")
    for path in (variant, variant.with_suffix("")):
        path.touch()
    settings = json.loads(json.dumps(settings_of(Repairer(variant=str(variant)), "diffusion")))
    with open_audio(files[0]) as recording:
        for name in ("mine.py", "mine", str(variant), {"sampler": "mine.py"}):
            with pytest.raises(InputError, match="pass that again"):
                TakeMaker(recording, [], Repairer()).repairer(settings | {"variant": name})
        moved = Repairer(method="lpc", variant="elsewhere/mine.py")
        assert TakeMaker(recording, [], moved).repairer(settings).variant == "elsewhere/mine.py"


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 8), st.sampled_from([None, 0, 1])), max_size=9))
def test_groups_are_exactly_the_spots_that_overlap(rows):
    spots = [Spot(start, start + length, channel) for start, length, channel in rows]
    groups = Project(Identity(8000, 2, 40), spots, gaps=dict.fromkeys(range(len(spots)))).groups()
    expected = [{number} for number in range(len(spots))]
    for one, other in itertools.combinations(range(len(spots)), 2):
        if spots[one].overlaps(spots[other]):
            joined = expected[one] | expected[other]
            expected = [joined if number in joined else each for number, each in enumerate(expected)]
    assert sorted(map(sorted, groups)) == sorted(map(sorted, set(map(frozenset, expected))))


@given(st.sets(st.integers(0, 20)))
def test_ranges_hold_any_numbers(numbers):
    assert from_ranges(as_ranges(numbers)) == sorted(numbers)
