import pytest

from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.reading import format_labels
from cqtdiff_jax.damage.lists.tracks import gaps_in_track, with_track
from cqtdiff_jax.errors import InputError


def test_a_label_keeps_its_gap_to_its_track(read):
    first, second = Gap(1, 2, None, "click, track 1"), Gap(3, 4, 1, "silence, track 2")
    both = Gap(5, 6, None, "soundtrack 2")
    gaps = read(format_labels([first, second, both])).for_file("a.mkv")
    assert [gaps_in_track(gaps, track, 2) for track in (0, 1)] == [[first, both], [second, both]]
    assert gaps_in_track(gaps, 0, 1) == gaps


@pytest.mark.parametrize("label", ["track 0", "hum (track 3)"])
def test_a_track_that_the_file_lacks_is_refused(label):
    with pytest.raises(InputError, match="a track that the file lacks; it has 2"):
        gaps_in_track([Gap(1, 2, None, label)], 0, 2)


@pytest.mark.parametrize("label", ["", "hum", "as on the CD (track 9)", "track 1", "click, track 2"])
def test_a_gap_stays_in_its_track_whatever_its_label_says(read, label):
    gaps = read(format_labels([with_track(Gap(1, 2, None, label), 1, 2)])).for_file("a.mkv")
    assert [len(gaps_in_track(gaps, track, 2)) for track in (0, 1)] == [0, 1]
    assert gaps[0].label.startswith(label) and gaps[0].label.count("track 2") == 1
