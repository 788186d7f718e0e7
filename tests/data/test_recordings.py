import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchpc.data.files.recordings import read_recording
from torchpc.errors import InputError


def read(tmp_path, text, **options):
    (tmp_path / "signal.csv").write_text(text)
    return read_recording(tmp_path / "signal.csv", **options)


def test_time_and_text_columns_are_not_channels_and_skipped_times_are_missing(tmp_path):
    with pytest.warns(UserWarning, match="left out: note"):
        found = read(tmp_path, "Time (s),a,note,b\n0,1,x,2\n0.016,3,y,\n0.031,5,z,6\n0.078,7,w,8\n")
    assert (found.names, found.time_name) == (["a", "b"], "Time (s)")
    gap = [np.nan] * 2
    assert_array_equal(found.values, [[1, 2], [3, np.nan], [5, 6], gap, gap, [7, 8]])
    assert_allclose(found.times, np.arange(6) / 64, atol=1e-3)


def test_columns_are_taken_in_the_order_asked(tmp_path):
    assert read(tmp_path, "a,b\n1,2\n3,4\n", columns=["B", "a"]).values.tolist() == [[2, 1], [4, 3]]
    np.save(tmp_path / "signal.npy", np.array([[1, 2], [3, 4]]))
    assert read_recording(tmp_path / "signal.npy", columns=["2"]).values.tolist() == [[2], [4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a\n0,1\n1,inf\n", "line 3: column 'a' is infinite"),
        ("t,a\n0,1\n2,1\n1,1\n", "line 4: 't' must be a number that rises"),
        ("t,a\n0,1\n1,1\n2,1\n3.5,1\n", "line 5: 't' moves by 1.5"),
        ("t,a\n0,1\n1,1\n2,1\n1e15,1\n", "line 5"),
        ("t,a\n0,x\n1,y\n", "no column of numbers"),
    ],
)
def test_an_unusable_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
