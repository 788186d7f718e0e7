import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchpc.analysis.mne_evoked import from_mne, to_mne
from torchpc.data.files.waveform_files import read_waveforms
from torchpc.errors import InputError


def table(tmp_path, text):
    (tmp_path / "erp.csv").write_text(text)
    return tmp_path / "erp.csv"


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("time,a,b\n-50,1,2\n0,3,4\n50,5,6\n", [-50, 0, 50]),
        ("time,a,b\n-0.05,1,2\n0,3,4\n0.05,5,6\n", [-50, 0, 50]),
        ("a;Time (ms);b\n1;0,5;2\n3;1,0;4\n5;1,5;6\n", [0.5, 1, 1.5]),
        ("a,b,time_s\n1,2,0\n3,4,30\n5,6,60\n", [0, 30_000, 60_000]),
        ("sample,t,a,b\n1,0,1,2\n2,30,3,4\n3,60,5,6\n", [0, 30, 60]),
        ("Zeit,a,b\n0,1,2\n30,3,4\n60,5,6\n", [0, 30, 60]),
        ("times,a,b\n0,1,2\n30,3,4\n60,5,6\n", [0, 30, 60]),
    ],
)
def test_the_time_column_and_its_unit_are_found(tmp_path, text, times):
    waveforms = read_waveforms(table(tmp_path, text))
    assert waveforms.names == ("a", "b")
    assert waveforms.values.tolist() == [[1, 3, 5], [2, 4, 6]]
    assert waveforms.times.tolist() == pytest.approx(times)


def test_columns_without_numbers_are_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="left out .'note', 'blank'."):
        waveforms = read_waveforms(table(tmp_path, "t,note,blank,a\n0,ok,,5\n30,ok,,7\n"))
    assert (waveforms.names, waveforms.values.tolist()) == (("a",), [[5, 7]])


def test_options_overrule_what_is_detected(tmp_path):
    path = table(tmp_path, "a,note,clock,b\n1,x,2,7\n3,y,4,8\n")
    waveforms = read_waveforms(path, conditions=["B", "a"], time_column="clock", time_unit="ms")
    assert (waveforms.names, waveforms.times.tolist()) == (("b", "a"), [2, 4])
    assert waveforms.crop((3, 9)).values.tolist() == [[8], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a\n0,1\n2,\n4,1\n", "line 3: column 'a' has no finite value"),
        ("time,a\n0,1\n2,1\n4,1\n0,1\n", "line 5: column 'time' goes from 4 to 0"),
        ("time,a\n0,1\n2,1\n4,1\n8,1\n", "line 5: .* even steps"),
        ("time\n0\n2\n", "a column per condition"),
    ],
)
def test_a_bad_table_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_waveforms(table(tmp_path, text))


@pytest.fixture
def mne():
    return pytest.importorskip("mne")


def test_round_trip_through_an_mne_file(mne, tmp_path):
    values, times = torch.randn(2, 50).double(), torch.arange(-20.0, 180, 4).double()
    evoked = to_mne(values, times, names=["standard", "deviant"])
    assert (evoked[0].info["sfreq"], evoked[0].tmin) == (250, -0.02)
    np.testing.assert_allclose(evoked[1].get_data(units="uV")[0], values[1])
    mne.write_evokeds(tmp_path / "erp-ave.fif", evoked)
    found = read_waveforms(tmp_path / "erp-ave.fif", conditions=["deviant", "standard"])
    assert found.names == ("deviant", "standard")
    assert_close((found.values, found.times), (values.flip(0), times), atol=1e-5, rtol=0)


def test_channels_are_chosen_among_the_good_eeg_or_averaged(mne):
    info = mne.create_info(["Fz", "Cz", "Oz", "EOG"], 100, ["eeg", "eeg", "eeg", "eog"])
    info["bads"] = ["Oz"]
    evoked = mne.EvokedArray(1e-6 * np.outer([1, 3, 8, 9], [0, 1, 0]), info)
    found = from_mne([evoked, evoked])
    assert (found.unit, found.names) == ("µV at Cz", ("condition 1", "condition 2"))
    assert from_mne(evoked, channels=["Fz", "Cz"]).values[0].tolist() == pytest.approx([0, 2, 0])
    with pytest.raises(InputError, match="unknown channel 'Pz'"):
        from_mne(evoked, channels="Pz")
    with pytest.raises(InputError, match="different kinds"):
        from_mne(evoked, channels=["Cz", "EOG"])


def test_epochs_are_averaged_by_event(mne, tmp_path):
    trials = 1e-6 * np.arange(1.0, 5)[:, None, None] * np.ones((1, 1, 3))
    events = np.array([[0, 0, 1], [10, 0, 2], [20, 0, 1], [30, 0, 2]])
    info = mne.create_info(["Cz"], 100, "eeg")
    mne.EpochsArray(trials, info, events, event_id={"a": 1, "b": 2}).save(tmp_path / "x-epo.fif")
    found = read_waveforms(tmp_path / "x-epo.fif")
    assert found.names == ("a", "b")
    assert found.values[:, 0].tolist() == pytest.approx([2, 3])


def test_a_damaged_mne_file_is_named(mne, tmp_path):
    (tmp_path / "x-ave.fif").write_bytes(b"not a FIF file")
    with pytest.raises(InputError, match="cannot read .*x-ave.fif"):
        read_waveforms(tmp_path / "x-ave.fif")
