"""Two processes train to the weights of one on the joined batch. This file is also the worker."""

import copy
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch import distributed, nn

from tests.contract.cases.feedback import CASES


class Objective(nn.Module):
    def __init__(self, case):
        super().__init__()
        self.module, self.loss = case.build().double(), case.loss

    def forward(self, x):
        return self.loss(self.module, x)


def trained(objective, x):
    optimizer = torch.optim.SGD(objective.parameters(), lr=0.01)
    for _ in range(3):
        optimizer.zero_grad()
        objective(x).backward()
        optimizer.step()
    return list(objective.parameters())


def work(rank, store):
    distributed.init_process_group(
        "gloo", store, timeout=timedelta(minutes=3), world_size=2, rank=rank
    )
    for case in CASES:
        torch.manual_seed(0)
        alone, x = Objective(case), case.example(6).double()
        shared = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
        torch.testing.assert_close(trained(shared, x[rank::2]), trained(alone, x))
    distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    store = (tmp_path / "store").as_uri()
    workers = [
        subprocess.Popen([sys.executable, __file__, rank, store], env=environment) for rank in "01"
    ]
    assert [worker.wait() for worker in workers] == [0, 0]


if __name__ == "__main__":
    work(int(sys.argv[1]), sys.argv[2])
