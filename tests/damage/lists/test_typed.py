import math

import numpy as np
import pytest

from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.typed import typed_gaps
from cqtdiff_jax.errors import InputError


@pytest.mark.parametrize(
    "start",
    ["1.5", "1,5", "15e-1", "0:01.5", "0:01,500", "00:00:01.5", "1.5s", "1500ms", "1500 ms", "12000samples"],
)
def test_a_typed_time_means_what_it_means_in_a_list(read, tmp_path, start):
    write_audio(path := tmp_path / "a.wav", np.zeros(10), 8000)
    listed = read(f"start;end\n{start};0:02").for_file(path)
    assert typed_gaps([(start, "0:02")]).for_file(path) == listed == [Gap(1.5, 2)]


def test_a_box_takes_units_of_frequency():
    boxes = [("0:01", "0:02", "2,5kHz", "3000 Hz"), ("3", "4", "0", "inf")]
    wanted = [Gap(1, 2, 1, "", (2500, 3000)), Gap(3, 4, 1, "", (0, math.inf))]
    assert typed_gaps([], boxes, channel=1).for_file("a.wav") == wanted


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("1", "soon"), "--gap 1 soon: 'soon' is not a number"),
        (("1,234", "1300.5"), "1,234 could mean"),
        (("1", "2", "low", "50"), "--box 1 2 low 50: 'low' is not a frequency"),
    ],
)
def test_an_error_names_the_flag_and_the_word(words, message):
    with pytest.raises(InputError, match=message):
        typed_gaps([words])
