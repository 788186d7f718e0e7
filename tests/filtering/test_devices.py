import warnings

import pytest
import torch
from torch import nn

from torchpc import _float64


def test_the_filter_stays_off_a_device_without_float64_and_says_so_once(monkeypatch, linear):
    monkeypatch.setattr(_float64, "has_float64", lambda device: device.type != "meta")
    _float64._announce.cache_clear()
    both = nn.ModuleList([linear(), nn.Linear(1, 1)])
    with pytest.warns(UserWarning, match="generalized filtering needs float64.* on the CPU"):
        both.to("meta")
    assert both[1].weight.is_meta and all(x.is_cpu for x in both[0].state_dict().values())
    with warnings.catch_warnings(action="error"):
        both.to("meta")
    assert both.float()[0].v0().dtype == torch.float32
