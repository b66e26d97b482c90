"""Editing without a page: takes, choices, saving, and the replay of the project."""

import shutil

import av
import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import open_audio
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.reading import read_gap_list
from cqtdiff_jax.editor.fields import retyped
from cqtdiff_jax.editor.state import describe_state
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.project import Identity, Spot
from cqtdiff_jax.repair import Repairer


def gaps_of(session):
    return describe_state(session, 0, 0)["project"]["gaps"]


def repair(session, gap, method="lpc"):
    session.repair(gap, method)
    return session.wait()


def save(session):
    assert session.save(replace=False)
    assert session.wait().startswith("Saved")
    return soundfile.read(session.output.path)[0]


def assert_replays(session, *options):
    source, output = session.recording.path, session.output.path
    again = output.with_stem("replayed")
    arguments = [source, "--project", session.document.path, "-o", again, "--overwrite", *options]
    assert main(["inpaint", *map(str, arguments)]) == 0
    assert again.read_bytes() == output.read_bytes()


def test_repairing_all_gives_what_inpaint_gives(edit, take, noise_model):
    noise_model()
    with edit(repairer=Repairer(), seed=3) as session:
        assert [(gap["start"], gap["stop"]) for gap in gaps_of(session)] == [(12000, 12400), (32000, 32800)]
        repair(session, None, "diffusion")
        save(session)
    assert main(["inpaint", str(take), "-o", str(take.with_stem("direct")), "--seed", "3"]) == 0
    assert take.with_stem("direct").read_bytes() == take.with_stem("take.repaired").read_bytes()


def test_a_replay_is_exact_though_the_gaps_changed_between_takes(edit, take, noise_model, capsys):
    noise_model()
    with edit(repairer=Repairer()) as session:
        document = session.document
        repair(session, 0, "lpc")
        neighbour = document.put(Spot(12_450, 12_700))
        passing = document.put(Spot(12_800, 13_000, channel=1))
        for _ in range(2):
            repair(session, neighbour, "diffusion")
        document.keep(neighbour, 2)
        document.delete(passing)
        box = document.put(Spot(20_000, 20_400, channel=0, band=(200.0, 900.0)))
        repair(session, box)
        repair(session, 1)
        document.keep(1, "original")
        heard, saved = session.sound(0, 48_000, None).T, save(session)
        assert [[take["stale"] for take in gap["takes"]] for gap in gaps_of(session)] == [
            [True], [True, True], [False], [False]
        ]  # fmt: skip
        # The first gap's take is of the time before its neighbour: today's would differ.
        repair(session, 0, "lpc")
        assert not np.allclose(session.sound(12_000, 12_400, (0, 5)), heard[12_000:12_400].T, atol=1e-4)
        assert_replays(session)

    changed, expected = saved != soundfile.read(take)[0], np.zeros((48_000, 2), bool)
    expected[12_000:12_400] = expected[12_450:12_700] = expected[20_000:20_400, 0] = True
    assert not changed[~expected].any() and changed[expected].mean() > 0.95
    np.testing.assert_allclose(saved, heard, atol=2**-15)
    assert "warning" not in capsys.readouterr().err


def test_a_replay_needs_no_model_and_warns_of_a_take_that_it_must_make_again(edit, take, noise_model, capsys):
    model = noise_model()
    with edit(repairer=Repairer(variant=str(take.with_name("mine.py")))) as session:
        repair(session, 0, "diffusion")
        save(session)
    model.gain, calls = 0.9, len(model.calls)
    assert_replays(session)
    assert len(model.calls) == calls and "warning" not in capsys.readouterr().err

    (samples,) = session.repairs.shelf.folder.iterdir()
    samples.write_bytes(samples.read_bytes()[:-1] + b"\0")
    replay = ["inpaint", str(take), "--project", str(session.document.path), "-o", f"{take}.wav"]
    assert main(replay) == 1 and "--variant mine.py; pass that again" in capsys.readouterr().err
    assert main([*replay, "--variant", "mine.py"]) == 0
    assert "1.500 s had lost its samples and was made again; it is not the one" in capsys.readouterr().err


def test_gaps_that_overlap_keep_their_own_takes_and_fade_into_each_other(edit):
    with edit() as session:
        document = session.document
        repair(session, 0)
        first = session.sound(12_000, 12_400, None)
        other = document.put(Spot(12_300, 12_600, channel=1))
        assert [(gap["keep"], gap["linked"]) for gap in gaps_of(session)] == [(0, 1), (None, 1), (None, 0)]
        repair(session, other)
        assert document.kept == {0: 0, other: 1}
        heard, joint = session.sound(12_000, 12_600, None), session.sound(12_000, 12_600, (0, 1))
        np.testing.assert_array_equal(heard[0, :400], first[0])
        np.testing.assert_array_equal(heard[1, :300], first[1, :300])
        np.testing.assert_array_equal(heard[1, 340:], joint[1, 340:])
        share = (heard[1, 300:340] - first[1, 300:340]) / (joint[1, 300:340] - first[1, 300:340])
        np.testing.assert_allclose(share, np.sin(np.pi / 2 * np.arange(1, 41) / 41) ** 2, atol=0.02)
        np.testing.assert_allclose(save(session)[12_000:12_600].T, heard, atol=2**-15)
        assert_replays(session)

        document.keep(0, 1)
        document.keep(0, "original")  # They had the same take, so they go together.
        assert document.kept == {}


def test_undo_brings_a_moved_gap_back_with_its_takes(edit):
    with edit() as session:
        repair(session, 0)
        moved = session.document.put(Spot(11_990, 12_400), replacing=0)
        assert session.document.kept == {}
        assert session.document.step(back=True) == [0, moved] and session.document.kept == {0: 0}
        assert session.document.step(back=False) == [moved, 0] and session.document.kept == {}


def test_undo_takes_back_a_repair_of_all_in_one_step_and_never_the_first_detection(edit):
    with edit() as session:
        document = session.document
        added = document.put(Spot(100, 200))
        repair(session, None)
        document.step(back=True)
        assert document.kept == {} and set(document.project.gaps) == {0, 1, added}
        for _ in range(2):
            document.step(back=True)
            assert document.kept == {} and set(document.project.gaps) == {0, 1}
        for _ in range(2):
            document.step(back=False)
        assert set(document.kept) == {0, 1, added}


def test_a_repair_is_undone_in_the_order_of_asking_and_spares_choices_made_meanwhile(edit, gate):
    with edit() as session:
        document = session.document
        with gate() as held:
            session.repair(None, "lpc")
            held.wait()
            document.keep(1, "original")
        session.wait()
        assert document.project.gaps == {0: 0, 1: "original"}
        document.step(back=True)
        assert document.project.gaps == {0: 0, 1: 1}
        document.step(back=True)
        assert document.project.gaps == {0: None, 1: None} and not document.can_step(back=True)


def test_the_same_samples_are_not_a_second_take(edit):
    with edit() as session:
        repair(session, 0)
        assert "same samples as take 1" in repair(session, 0)
        assert len(gaps_of(session)[0]["takes"]) == 1


@pytest.mark.parametrize("lost", [False, True])
def test_the_same_command_brings_everything_back(edit, noise_model, lost):
    model, listed = noise_model(), [Gap(1.5, 1.55), Gap(4, 4.1), Gap(5, 5.1)]
    with edit(repairer=Repairer(), gaps=listed) as session:
        for _ in range(2):
            repair(session, 0, "diffusion")
        session.document.keep(0, 1)
        session.document.delete(2)
        before = gaps_of(session), session.sound(0, 48_000, None)
    if lost:
        shutil.rmtree(session.repairs.shelf.folder)
        for take in before[0][0]["takes"]:
            take["remade"] = "alike"
    model.calls.clear()
    with edit(repairer=Repairer(), gaps=listed) as session:
        assert gaps_of(session) == before[0] and len(session.messages) == 2 * lost
        np.testing.assert_array_equal(session.sound(0, 48_000, None), before[1])
    assert bool(model.calls) == lost


def test_cancelling_drops_the_take_and_edits_go_on_meanwhile(edit, gate):
    with edit() as session:
        with gate() as held:
            session.repair(None, "lpc")
            held.wait()
            added = session.document.put(Spot(100, 200))
            session.cancel()
            assert not session.errands()
        repair(session, added)
        assert session.document.kept == {added: 0}
        session.document.step(back=True)
        assert session.document.step(back=True) == [added] and not session.document.can_step(back=True)


def test_a_save_that_has_named_its_file_is_not_called_cancelled(edit, gate):
    with edit() as session:
        with gate(session.document, "changing") as held:
            session.save(replace=False)
            held.wait()
            session.cancel()
        assert session.wait().startswith("Saved") and "Cancelled" not in str(session.messages)


def test_save_replaces_only_its_own_output(edit, take):
    original, output = take.read_bytes(), take.with_stem("take.repaired")
    with edit() as session:
        save(session)
        assert output.read_bytes() == original and session.output.is_current()
        repair(session, 0)
        assert not session.output.is_current()
    with edit() as session:
        save(session)
        output.write_bytes(b"the user's own")
        assert not session.save(replace=False) and output.read_bytes() == b"the user's own"
        assert session.save(replace=True)
        session.wait()
        assert_replays(session)
    assert take.read_bytes() == original


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ({"output": "take.wav"}, "is an input"),
        ({"output": "take.wav.cqtdiff.json"}, "is an input"),
        ({"output": "take.txt"}, "cannot tell a format"),
        ({"project": "take.wav"}, "is not a project"),
        ({"project": "."}, "is a folder"),
        ({"gaps": [Gap(7, 8)]}, "outside the recording"),
    ],
)
def test_a_bad_setup_is_refused_at_once(edit, take, setup, message):
    setup = {name: value if name == "gaps" else take.parent / value for name, value in setup.items()}
    with pytest.raises(InputError, match=message), edit(**setup):
        pass


def test_a_project_that_another_program_has_changed_is_not_overwritten(edit):
    with edit() as session:
        session.document.path.write_text(theirs := session.document.path.read_text() + "\n")
        with pytest.raises(InputError, match="another program or editor"):
            session.document.put(Spot(100, 200), replacing=0)
        assert list(session.document.project.gaps) == [0, 1] and len(session.document.project.spots) == 2
        assert session.document.path.read_text() == theirs and not session.document.can_step(back=True)


@pytest.mark.parametrize(
    ("texts", "wanted"),
    [
        ({"start": "0.5"}, Spot(4000, 16_000)),
        ({"start": "2"}, Spot(16_000, 20_000)),
        ({"start": "5.9"}, Spot(47_200, 48_000)),
        ({"start": "0:03,5", "stop": "44,100 samples"}, Spot(28_000, 44_100)),
        ({"stop": "2250 ms"}, Spot(12_000, 18_000)),
        ({"low": "2.5k"}, Spot(12_000, 16_000, band=(2500.0, 4000.0))),
        ({"low": "", "high": "1,5 kHz"}, Spot(12_000, 16_000, band=(0.0, 1500.0))),
        ({"start": "1,500 ms"}, "could mean 1500 or 1.5"),
        ({"high": "1,500"}, "could mean 1500 or 1.5"),
        ({"stop": "1"}, "must end after it starts"),
        ({"start": "nan"}, "outside the recording"),
        ({"stop": "1e400"}, "outside the recording"),
        ({"start": ""}, "not a number"),
        ({"low": "nan"}, "not a frequency"),
    ],
)
def test_typed_texts(texts, wanted):
    arguments = Spot(12_000, 16_000), texts, Identity(8000, 2, 48_000)
    if isinstance(wanted, Spot):
        assert retyped(*arguments) == wanted
    else:
        with pytest.raises(InputError, match=wanted):
            retyped(*arguments)


def test_nan_is_shown_as_silence_and_may_be_left(edit, tmp_path, music):
    audio = music(3)
    audio[4000:4100] = audio[16_000:16_100] = np.nan
    soundfile.write(tmp_path / "nan.wav", audio, 8000, "FLOAT")
    with edit(tmp_path / "nan.wav") as session:
        assert np.isfinite(session.picture(0, 24_000, 20, [0], None).peaks).all()
        assert not session.sound(4000, 4100, None).any()
        repair(session, 0)
        assert np.flatnonzero(np.isnan(save(session))).tolist() == list(range(16_000, 16_100))
        assert_replays(session)


def test_exported_labels_read_back(edit, take):
    with edit(gaps=[]) as session:
        spots = [Spot(3, 77, 1, "hum"), Spot(500, 901, None, "", (100.0, 250.0))]
        for spot in spots:
            session.document.put(spot)
        take.with_suffix(".txt").write_text(session.labels())
        gaps = read_gap_list(take.with_suffix(".txt")).for_file(take)
        assert [Spot.of(gap, session.recording) for gap in gaps] == spots


def test_a_video_keeps_its_picture_and_its_other_track(edit, take):
    audio, film = soundfile.read(take, dtype="int16")[0], take.with_name("film.mkv")
    with av.open(film, "w") as container:
        video = container.add_stream("ffv1", rate=1, width=16, height=16)
        tracks = [container.add_stream("pcm_s16le", rate=8000, layout="stereo") for _ in range(2)]
        for second in range(6):
            container.mux(video.encode(av.VideoFrame.from_ndarray(np.full((16, 16, 3), second, np.uint8))))
            for track, samples in zip(tracks, (audio // 2, audio), strict=True):
                piece = samples[8000 * second : 8000 * (second + 1)].reshape(1, -1)
                frame = av.AudioFrame.from_ndarray(piece, format="s16", layout="stereo")
                frame.sample_rate, frame.pts = 8000, 8000 * second
                container.mux(track.encode(frame))

    def packets(path, stream):
        with av.open(path) as container:
            return [bytes(packet) for packet in container.demux(container.streams[stream])]

    with edit(film, track=1, gaps=[Gap(1, 1.1, None, "track 1"), Gap(1.5, 1.55)]) as session:
        assert session.labels() == "1.500000\t1.550000\ttrack 2\n"
        assert "audio track 2 of 2" in session.messages[0]["text"]
        repair(session, None)
        assert session.save(replace=False) and session.wait().startswith("Saved")
        again = film.with_stem("again")
        assert main(["inpaint", str(film), "--project", str(session.document.path), "-o", str(again)]) == 0
        for stream, wanted in enumerate((film, film, again)):
            assert packets(session.output.path, stream) == packets(wanted, stream)
        with open_audio(session.output.path, 1) as saved:
            assert saved.read(12_000, 12_400).any()
            np.testing.assert_allclose(saved.read(0, 48_000).T, session.sound(0, 48_000, None), atol=2**-15)


def test_takes_name_their_donors_and_replay_after_a_donor_is_marked(edit, tmp_path, music, noise_model):
    noise_model()
    bar = np.concatenate([music(0.25, seed=note) * np.hanning(2000) for note in range(8)])
    audio = np.tile(bar, 3) + music(6, seed=9) / 100
    audio[22_000:24_400] = 0
    soundfile.write(tmp_path / "bars.wav", audio, 8000, "PCM_16")
    with edit(tmp_path / "bars.wav", Repairer(), gaps=[Gap(2.75, 3.05)]) as session:
        for method in ("diffusion", "diffusion, no donors"):
            repair(session, 0, method)
        first, alone = gaps_of(session)[0]["takes"]
        assert first["donors"][0]["start"] in (6000, 38_000) and not alone["donors"] and not first["stale"]

        start = first["donors"][0]["start"]
        session.document.put(Spot(start, start + 400))
        repair(session, 0, "diffusion")
        first, alone, later = gaps_of(session)[start < 22_000]["takes"]
        assert first["stale"] and not alone["stale"]
        assert later["donors"][0]["start"] == 44_000 - start
        save(session)
        assert_replays(session)


def test_one_gap_costs_only_its_own_windows(edit, noise_model):
    model = noise_model()
    with edit(repairer=Repairer()) as session:
        repair(session, 1, "diffusion")
    assert sum(map(len, model.calls)) == session.recording.channels
