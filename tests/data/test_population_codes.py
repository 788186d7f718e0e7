import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchpc.data.synthetic.objects import ObjectTask
from torchpc.data.synthetic.population_codes import population_code
from torchpc.errors import InputError


def test_a_code_is_a_gaussian_ridge_and_nan_is_silence():
    code = population_code(torch.tensor([2.5, math.nan]), (2, 6), width=2.0)
    ridge = torch.tensor([math.exp(-((site - 2.5) ** 2) / 8) for site in range(6)])
    assert_close(code, torch.stack([ridge.expand(2, 6), torch.zeros(2, 6)]))


def test_screwdriver_and_tape_share_a_size():
    stimuli, labels, corrupted = ObjectTask.three_objects().trials(4)
    assert stimuli.shape == (4, 3, 10, 60)
    assert labels.tolist() == [0, 1, 2, 0] and not corrupted.any()
    assert stimuli[:3, :, 0].argmax(-1).tolist() == [[15, 15, 30], [30, 30, 45], [45, 45, 30]]


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(4, 12), st.integers(2, 5), st.floats(0, 0.5), st.integers(0, 99))
def test_generated_objects_differ_and_are_as_ambiguous_as_asked(count, modalities, share, seed):
    values = ObjectTask.generate(count, modalities, ambiguity=share, seed=seed).values
    assert len(values.unique(dim=0)) == count
    assert {len(column.unique()) for column in values.T} == {count - round(share * count)}


@pytest.mark.parametrize("seed", range(3))
def test_every_generated_object_keeps_modalities_that_identify_it(seed):
    values = ObjectTask.generate(6, 4, ambiguity=0.2, seed=seed).values
    unshared = (values[:, None] == values).sum(1) == 1
    assert unshared.sum(1).min() >= 2


def test_corruption_puts_a_stronger_bump_on_a_wrong_value_in_one_modality():
    task = ObjectTask.generate(5, 3)
    stimuli, labels, corrupted = task.trials(400, corruption=0.25, generator=torch.Generator())
    assert corrupted.float().mean() == pytest.approx(0.25, abs=0.07)
    true_sites = 15 * (task.values[labels] + 1)
    misled = stimuli.argmax(-1) != true_sites
    assert torch.equal(misled.sum(1), corrupted.long())
    heights = stimuli.gather(2, true_sites[..., None])[..., 0]
    assert_close(heights, torch.where(misled, 0.8, 1.0))


def test_impossible_ambiguity_is_refused():
    with pytest.raises(InputError, match="too few to tell 6 objects apart"):
        ObjectTask.generate(6, 2, ambiguity=0.7)
