import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from torchpc.data import Account
from torchpc.data.files.recordings import read_recording
from torchpc.errors import InputError
from torchpc.training.tasks.songs.data import read_songs, song_files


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


NAN = np.nan
LEVELS = [0.5, -1, 2, 0, 1, -2, 0.25, 3, -0.5, 1.5]


def clocked(name, stamps):
    return f"{name},a\n" + "".join(f"{s},{v}\n" for s, v in zip(stamps, LEVELS, strict=True))


@pytest.mark.parametrize(
    ("name", "form", "step", "unit"),
    [
        ("date", "%Y%m%d", "7D", "days"),
        ("when", "%Y-%m-%d", "MS", "days"),
        ("Datum", "%d.%m.%Y", "5D", "days"),
        ("time", "%Y-%m-%dT%H:%M:%S.%f+02:00", "250ms", "s"),
        ("time", "%H:%M:%S", "2s", "s"),
        ("logged", "%d %b %Y %I:%M %p", "2h", "hours"),
    ],
)
def test_dates_are_the_clock(tmp_path, name, form, step, unit):
    moments = pd.date_range("2031-04-01", periods=12, freq=step)
    found = read(tmp_path, clocked(name, moments.delete([3, 4]).strftime(form)))
    assert found.names == ["a"] and found.time_name.startswith(f"{name} ({unit} since")
    assert_array_equal(found.values[:, 0], [*LEVELS[:3], NAN, NAN, *LEVELS[3:]])
    assert found.times[-1] == (moments[-1] - moments[0]) / pd.Timedelta(1, unit)


def test_date_and_time_of_day_in_two_columns():
    moments = pd.date_range("2031-04-01 23:00", periods=4, freq="30min")
    frame = pd.DataFrame({"Date": moments.date, "Time": moments.time, "a": LEVELS[:4]})
    assert_array_equal(read_recording(frame.drop(1)).dates, moments)


def test_day_and_month_are_not_guessed(tmp_path):
    text = clocked("date", [f"01/{n:02}/2031" for n in range(1, 11)])
    with pytest.warns(UserWarning, match="could be '%d/%m/%Y' or '%m/%d/%Y'; set date_format"):
        assert read(tmp_path, text).times is None
    assert read(tmp_path, text, table={"date_format": "%d/%m/%Y"}).times[1] == 31


@pytest.mark.parametrize("name", ["seconds", "time_stamp", "frame", "Frame No"])
def test_any_usual_clock_shows_gaps_unless_told_not_to(tmp_path, name):
    text = clocked(name, [0, 1, 2, 5, 6, 7, 8, 9, 10, 11])
    assert_array_equal(read(tmp_path, text).values[:, 0], [*LEVELS[:3], NAN, NAN, *LEVELS[3:]])
    assert read(tmp_path, text, time=False).values[:, 0].tolist() == LEVELS


def test_a_quantity_with_a_clocks_name_is_a_channel(tmp_path):
    assert read(tmp_path, clocked("hours", LEVELS[::-1])).names == ["hours", "a"]
    with pytest.warns(UserWarning, match="'hours' is named like a clock, but its steps are uneven"):
        assert read(tmp_path, clocked("hours", np.arange(10) ** 2)).names == ["hours", "a"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Zeit", {}, "'Zeit' rises in even steps like a clock"),
        ("Zeit", {"columns": ["a"]}, "line 5: going by column 'Zeit'"),
        ("", {}, "line 5: going by the column of row numbers"),
    ],
)
def test_a_clock_of_another_name_is_pointed_out(tmp_path, name, options, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, clocked(name, [0, 1, 2, 5, 6, 7, 8, 9, 10, 11]), **options)


def test_a_slip_in_the_clock_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="line 11: 't' jumps from 8 to 90"):
        read(tmp_path, clocked("t", [*range(9), 90]))
    with pytest.raises(InputError, match="line 11: 't' jumps from 8 to 9000"):
        read(tmp_path, clocked("t", [*range(9), 9000]))


def test_rows_of_empty_cells_keep_later_samples_in_place(tmp_path):
    with pytest.warns(UserWarning, match=r"2 empty row\(s\) from line 3 on are missing samples"):
        found = read(tmp_path, "a,b\n1,2\n,\n,\n\n3,4\n,\n")
    assert_array_equal(found.values, [[1, 2], [NAN, NAN], [NAN, NAN], [3, 4]])


@pytest.mark.parametrize(
    ("dtype", "samples"), [("u1", [0, 192]), ("i2", [-(2**15), 2**14]), ("f4", [-1, 0.5])]
)
def test_sound_runs_from_minus_one_to_one(tmp_path, dtype, samples):
    wavfile.write(tmp_path / "a.wav", 8000, np.array([samples, samples[::-1], samples], dtype))
    found = read_recording(tmp_path / "a.wav")
    assert found.values.tolist() == [[-1, 0.5], [0.5, -1], [-1, 0.5]]
    assert_allclose(found.times, np.arange(3) / 8000)


def test_songs_are_matched_by_the_names_of_their_channels(tmp_path):
    texts = ["t,a,b\n0,1,2\n1,3,4\n", "t,b,a\n0,2,1\n2,4,3\n"]
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.csv").write_text(text)
    with pytest.warns(UserWarning, match="1.csv has a sample every 2, but .*0.csv every 1"):
        songs = read_songs(song_files(tmp_path), None, Account("songs"))
    assert [song.values.tolist() for song in songs] == [[[1, 2], [3, 4]]] * 2
