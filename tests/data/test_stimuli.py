import math

import pytest
import torch

from torchpc.data.synthetic.stimuli import (
    Pulse,
    from_onsets,
    oddball_pair,
    rsvp_stream,
    steady_state_train,
)
from torchpc.errors import InputError


def test_overlapping_pulses_add_and_start_between_samples():
    stimuli = from_onsets([3.5, 9], [1, 1], pulse=Pulse(height=2, rise=5), interval=2, duration=50)
    assert stimuli.shape == (1, 25, 2)
    assert not stimuli[0, :2].any() and not stimuli[..., 0].any()
    assert stimuli[0, 7, 1].item() == pytest.approx(2 + 2 * (2.1 * math.exp(-1.1)) ** 2)


def test_oddball_trials_differ_only_in_the_first_stimulus():
    peaks = (oddball_pair(gap=250) == 10).nonzero().tolist()
    assert peaks == [[0, 10, 0], [0, 260, 0], [1, 10, 1], [1, 260, 0]]


def test_a_train_repeats_at_its_frequency():
    train = steady_state_train(20, frequency=10, duration=2000).flatten()
    assert torch.fft.rfft(train).abs()[1:].argmax() + 1 == 20


def test_streams_repeat_the_target_alone():
    stream = rsvp_stream(3, target_position=1, streams=2, frequency=5)[0]
    peaks = [[10, 1], [210, 0], [410, 2], [610, 3], [810, 0], [1010, 4]]
    assert (stream == 10).nonzero().tolist() == peaks


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_onsets([]), "onsets is empty"),
        (lambda: from_onsets([-1]), "onsets must be zero or positive"),
        (lambda: from_onsets([1, 2], [0]), "one per onset"),
        (lambda: from_onsets([90], duration=50), "beyond duration"),
        (lambda: from_onsets([1e13]), "GiB"),
        (lambda: rsvp_stream(5), "target_position must be below"),
        (lambda: Pulse(rise=0), "rise must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
