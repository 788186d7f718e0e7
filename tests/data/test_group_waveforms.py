"""Long tables and one file per participant. Every value tells where it belongs."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from torchpc.data import read_waveforms
from torchpc.errors import InputError

TIMES = np.arange(-8.0, 32, 4)
SHAPE = np.array([0, 1, 3, 7, 12, 9, 5, 2, -4, -6]) / 8
# (participant, condition, channel, time): Cz is the strongest channel of the brain.
CUBE = np.einsum("pc,h,t->pcht", [[1, 1.7], [3.1, 4.3], [5.3, 7.9]], [1, 2.3, 9.1], SHAPE)
CUBE += np.arange(18).reshape(3, 2, 3, 1) / 1000
CONDITIONS, CHANNELS = ["common", "rare"], ["Fz", "Cz", "VEOG"]


def tidy():
    names = ["subject", "condition", "channel", "time"]
    index = pd.MultiIndex.from_product(
        [["s1", "s2", "s3"], CONDITIONS, CHANNELS, TIMES], names=names
    )
    return pd.DataFrame({"value": CUBE.ravel()}, index).reset_index()


def spread(column):
    index = [name for name in ("subject", "condition", "channel", "time") if name != column]
    return tidy().pivot(index=index, columns=column, values="value").reset_index()


def read(source, **options):
    found = read_waveforms(source, **options)
    assert not any(tally.unexplained for tally in found.account.tallies.values()), found.account
    return found


def assert_is_cz(found, expected=CUBE[:, :, 1]):
    assert found.names == ("common", "rare")
    np.testing.assert_allclose(found.times, TIMES, atol=1e-4)
    np.testing.assert_allclose(found.participants, expected, atol=1e-5)
    np.testing.assert_allclose(found.values, np.nanmean(expected, 0), atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", [tidy(), spread("channel"), spread("condition")])
def test_every_layout_gives_the_same_in_any_order_of_rows(table, tmp_path):
    shuffled = table.sample(frac=1, random_state=0).sort_values("subject", kind="stable")
    shuffled.assign(sample=shuffled.time // 4).to_csv(tmp_path / "erp.csv")
    assert_is_cz(read(tmp_path / "erp.csv"))
    averaged = read(table, channels=["Fz", "Cz"], conditions=["rare"], where={"subject": "s2"})
    np.testing.assert_allclose(averaged.values, CUBE[1, 1:, :2].mean(1))


def test_one_table_for_each_participant_and_condition(tmp_path):
    for (person, condition), part in spread("channel").groupby(["subject", "condition"]):
        part[["time", *CHANNELS]].to_csv(tmp_path / f"{person}_{condition}.csv", index=False)
    patterns = {"participant_pattern": r"s\d", "condition_pattern": "_(.*)"}
    assert_is_cz(read(tmp_path, condition_column="file", participant_column="file", **patterns))


def test_sessions_are_averaged_aloud_unless_one_is_chosen():
    table = pd.concat([tidy().assign(day=1), tidy().assign(day=2, value=3 * CUBE.ravel())])
    with pytest.warns(UserWarning, match="differ in day are averaged.*where=.day:1"):
        assert_is_cz(read(table), 2 * CUBE[:, :, 1])
    assert_is_cz(read(table, where={"day": 2}), 3 * CUBE[:, :, 1])


def test_exact_repeats_count_once():
    table = spread("channel")
    with pytest.warns(UserWarning, match=r"2 rows \(repeated exactly"):
        assert_is_cz(read(pd.concat([table, table[:2]])))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: pd.concat([t, t[3:4].assign(Cz=99.0)]), "repeated with other values"),
        (lambda t: t.drop(index=3), "missing or doubtful samples.: condition=common subject=s1"),
        (lambda t: t.assign(Cz=t.Cz.mask(t.index == 3)), "missing or doubtful samples"),
        (lambda t: t.assign(subject=t.subject.mask(t.index < 10)), "without a participant"),
        (lambda t: t[10:], r"unequal numbers .* s1 \(0 and 1\)"),
    ],
)
def test_a_flawed_waveform_is_left_out_and_named(spoil, message):
    with pytest.warns(UserWarning) as caught:
        found = read(spoil(spread("channel")), channels="Cz")
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    first, second, evidence = found.pairs(0, 1)
    assert evidence == "2 participants"
    np.testing.assert_allclose(np.stack([first, second], 1), CUBE[1:, :, 1])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (spread("channel").rename(columns={"condition": "x"}), {}, "condition_column to one of x"),
        (tidy().assign(event=lambda t: t.subject), {}, "condition, event could name the condition"),
        (tidy().drop(columns="subject"), {}, "no column tells them apart"),
        (tidy().assign(value=None, a=CUBE.ravel(), b=CUBE.ravel()), {}, "set value_column"),
        (tidy(), {"where": {"subject": "s9"}}, "unknown value of subject 's9'"),
        (tidy(), {"channels": "Oz"}, "unknown channel 'Oz'"),
        (tidy(), {"conditions": ["odd"]}, "unknown condition 'odd'"),
        (tidy(), {"participant_pattern": "x"}, "matches nothing in s1"),
        (tidy().query("time != 8"), {}, "goes from 4 to 12"),
    ],
)
def test_what_cannot_be_understood_is_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        read_waveforms(table, **options)


def test_electrodes_are_not_taken_for_conditions_in_silence():
    table = pd.DataFrame({"time": TIMES, "Fz": SHAPE, "Cz": 2 * SHAPE})
    with pytest.warns(UserWarning, match="named like electrodes"):
        read(table)


def save_erp(path, values, bins=CONDITIONS):
    labels = np.array([(name,) for name in CHANNELS], [("labels", object)])
    erp = {"bindata": values.transpose(1, 2, 0), "times": TIMES, "chanlocs": labels}
    savemat(path, {"ERP": erp | {"bindescr": np.array(bins, object)}}, appendmat=False)


def test_a_folder_of_erplab_files(tmp_path):
    for person, values in enumerate(CUBE):
        save_erp(tmp_path / f"s{person}.erp", np.r_[values, 0 * values[:1]], [*CONDITIONS, "none"])
    (tmp_path / "notes.txt").write_text("pilot")
    with pytest.warns(UserWarning, match="without a trial.: none"):
        assert_is_cz(read(tmp_path))
        assert read(tmp_path / "s[12].erp").unit == "µV at Cz"
    savemat(tmp_path / "s3.erp", {"other": 1}, appendmat=False)
    with pytest.raises(InputError, match="s3.erp is not an ERPLAB"):
        read_waveforms(tmp_path / "s3.erp")


@pytest.fixture
def mne():
    return pytest.importorskip("mne")


def epochs_of(mne, values, names=CONDITIONS, kinds="eeg"):
    """The participants of `values` become one person's trials."""
    codes = np.tile([1, 2], len(values))
    events = np.c_[100 * np.arange(len(codes)), 0 * codes, codes]
    info, volts = mne.create_info(CHANNELS, 250, kinds), 1e-6 * np.concatenate(values)
    numbers = dict(zip(names, (1, 2), strict=True))
    return mne.EpochsArray(volts, info, events, -0.008, numbers, verbose="error")


def assert_trials_are_cz(found):
    np.testing.assert_allclose(np.stack(found.trials, 1), CUBE[:, :, 1], atol=1e-5)
    np.testing.assert_allclose(found.times, TIMES, atol=1e-4)


@pytest.mark.parametrize("long_format", [False, True])
def test_mnes_own_tables(mne, long_format):
    table = epochs_of(mne, CUBE).to_data_frame(long_format=long_format, verbose="error")
    assert_trials_are_cz(read(table))


def test_events_that_share_tags_stay_apart(mne, tmp_path):
    epochs_of(mne, CUBE, ["tone", "tone/rare"]).save(tmp_path / "x-epo.fif", verbose="error")
    assert_trials_are_cz(read(tmp_path / "x-epo.fif"))


def test_a_folder_of_epochs(mne, tmp_path):
    for person, values in enumerate(CUBE):
        epochs = epochs_of(mne, [0.5 * values, 1.5 * values])
        epochs.save(tmp_path / f"s{person}-epo.fif", verbose="error")
    assert_is_cz(read(tmp_path))
    epochs.crop(0, None).save(tmp_path / "s9-epo.fif", verbose="error")
    with pytest.raises(InputError, match="'s9' and 's0' have different times"):
        read_waveforms(tmp_path)
    epochs.average().save(tmp_path / "s9-ave.fif", verbose="error")
    with pytest.raises(InputError, match="several kinds"):
        read_waveforms(tmp_path)


def test_the_channel_is_picked_after_the_conditions_and_in_the_brain(mne, tmp_path):
    values = CUBE.copy()
    values[:, 0, 0] *= 100
    epochs_of(mne, values).save(tmp_path / "x-epo.fif", verbose="error")
    assert read(tmp_path / "x-epo.fif").unit == "µV at Fz"
    assert read(tmp_path / "x-epo.fif", conditions=["rare"]).unit == "µV at Cz"
    epochs_of(mne, values, kinds="misc").save(tmp_path / "y-epo.fif", verbose="error")
    with pytest.raises(InputError, match="no good EEG or MEG channel"):
        read_waveforms(tmp_path / "y-epo.fif")


def test_eeglabs_epochs(mne, tmp_path):
    trials, kinds = np.concatenate(CUBE), CONDITIONS * 3
    events = [(kind, 10.0 * n + 3, n + 1) for n, kind in enumerate(kinds)]
    eeg = {"data": trials.transpose(1, 2, 0), "nbchan": 3, "pnts": 10, "trials": 6, "srate": 250.0}
    eeg |= {"xmin": -0.008, "xmax": 0.028}
    eeg["chanlocs"] = np.array([(name,) for name in CHANNELS], [("labels", object)])
    eeg["event"] = np.array(events, [("type", object), ("latency", object), ("epoch", object)])
    fields = [("eventtype", object), ("event", object)]
    eeg["epoch"] = np.array([(kind, n + 1) for n, kind in enumerate(kinds)], fields)
    savemat(tmp_path / "x.set", {"EEG": eeg}, appendmat=False)
    assert_trials_are_cz(read(tmp_path / "x.set"))
