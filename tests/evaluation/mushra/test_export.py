import re
from collections import Counter

import numpy as np
import pytest
import soundfile
import yaml

from cqtdiff_jax import InputError
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.evaluation.excerpts import gap_mask
from cqtdiff_jax.evaluation.mushra import export
from cqtdiff_jax.evaluation.mushra.export import export_listening_test
from cqtdiff_jax.evaluation.mushra.names import gap_of_page
from cqtdiff_jax.evaluation.playback import write_at_one_level
from cqtdiff_jax.evaluation.systems import System

QUICK = {"methods": ["lpc"], "gaps_ms": [25, 50], "excerpts": 2}


@pytest.fixture(scope="module")
def exported(tmp_path_factory, recordings):
    output = tmp_path_factory.mktemp("export") / "Test & Dvořák"
    return output, export_listening_test(recordings, output, **QUICK)


def test_the_papers_design_has_48_pages_in_balanced_halves():
    training, *trials = export._trials(range(13), [50, 100, 200, 300])
    assert len({trial.id for trial in trials}) == 48
    assert training.excerpt not in {trial.excerpt for trial in trials}
    assert list(Counter((trial.half, trial.gap_ms) for trial in trials).values()) == 8 * [6]
    assert list(Counter((trial.half, trial.excerpt) for trial in trials).values()) == 24 * [2]


def test_the_configs_hold_training_and_two_shuffled_halves(exported):
    _, test = exported
    whole, first, second = (yaml.safe_load(path.read_text()) for path in test.configs)
    kinds = [page[0] if isinstance(page, list) else page["type"] for page in whole["pages"]]
    assert kinds == ["generic", "volume", "mushra", "random", "generic", "random", "finish"]
    assert [first["pages"][3], second["pages"][3]] == [whole["pages"][3], whole["pages"][5]]
    assert first["pages"][2]["id"] == second["pages"][2]["id"] == "training"
    assert whole["testId"] == first["testId"] == second["testId"] == test.test_id
    assert re.fullmatch("test-dvorak-[0-9a-f]{6}", test.test_id)


def test_the_configs_keep_to_the_yaml_that_webmushra_reads(exported):
    text = exported[1].configs[0].read_text()
    assert text.count("\n  -\n    - random\n    - type: mushra\n") == 2
    assert not re.search(r"- - |[&*]id\d", text)


def test_each_page_has_its_reference_gapped_anchor_and_fill(exported):
    output, test = exported
    pages = yaml.safe_load(test.configs[0].read_text())["pages"]
    for page in pages[3][1:] + pages[5][1:]:
        assert list(page["stimuli"]) == ["anchor", "lpc"]
        files = [page["reference"], *page["stimuli"].values()]
        reference, anchor, lpc = (soundfile.read(output / file)[0] for file in files)
        in_gap = gap_mask(gap_of_page(page["id"]))
        np.testing.assert_array_equal(anchor, np.where(in_gap, 0, reference))
        np.testing.assert_array_equal(lpc[~in_gap], reference[~in_gap])
        assert 0 < np.std((lpc - reference)[in_gap]) < 0.1 * np.std(reference)


def test_condition_names_are_plain_and_distinct():
    names = ["lpc", "A&B <i>", "a-b-i", "Reference", "500", "音楽"]
    systems = [System(name, f"{index}abcdef", "") for index, name in enumerate(names)]
    expected = ["lpc", "a-b-i", "a-b-i-2abcde", "reference-3abcde", "model-500", "model"]
    assert list(export._condition_names(systems)) == expected


def test_a_loud_fill_turns_the_whole_page_down(tmp_path):
    paths = [tmp_path / "quiet.wav", tmp_path / "loud.wav"]
    write_at_one_level(paths, [np.full(9, 0.5), np.full(9, 2.0)], "PCM_24")
    assert [soundfile.read(path)[0][0] for path in paths] == pytest.approx([0.25, 1], abs=1e-4)


def test_an_export_is_replaced_only_when_asked(exported, recordings, tmp_path, monkeypatch, capsys):
    earlier, test = exported
    monkeypatch.setattr("cqtdiff_jax.repair.Repairer.repair_arrays", lambda *_: pytest.fail("filled again"))
    output = tmp_path / earlier.name
    command = [
        "mushra-export",
        str(recordings),
        "-o",
        str(output),
        "--method",
        "lpc",
        "--reuse",
        str(earlier),
    ]
    assert main([*command, "--excerpts", "2", "--gap-ms", "25", "50"]) == 0
    assert test.test_id in capsys.readouterr().out

    smaller = [*command, "--gap-ms", "50"]
    assert main(smaller) == 1
    assert "--overwrite" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="rating 2, not 12"):
        assert main([*smaller, "--overwrite"]) == 0
    assert test.test_id not in capsys.readouterr().out
    assert len(list(output.rglob("*.wav"))) == 3 * 3


def test_impossible_tests_are_refused(exported, recordings, tmp_path):
    with pytest.raises(InputError, match="two halves"):
        export_listening_test(recordings, tmp_path, **QUICK | {"gaps_ms": [50], "excerpts": 1})
    with pytest.raises(InputError, match="--seed 0"):
        export_listening_test(recordings, tmp_path, **QUICK, reuse=exported[0], seed=1)
    assert not list(tmp_path.iterdir())
