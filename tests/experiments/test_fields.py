from dataclasses import replace

import pytest
import torch

from torchpc.experiments.fields.findings import FINDINGS, Finding, judge
from torchpc.experiments.fields.runs import run_seed


def test_a_claim_gives_ranges_and_must_hold_on_every_seed():
    def measure(run):
        return run < 2, [30.2 + run, 0.5]

    finding = Finding(id="x", claim="", published="", measured="{} and {}.", measure=measure)
    claim = judge(finding, [0, 1, 2])
    assert claim.measured == "30\N{EN DASH}32 and 0.50. Holds on 2 of 3 seeds."
    assert not claim.holds


@pytest.mark.slow
def test_the_claims_hold_and_depend_on_feedback():
    def failing(run):
        return {finding.id for finding in FINDINGS if not judge(finding, [run]).holds}

    with torch.no_grad():
        run = run_seed(0)
    assert failing(run) == {"unambiguous_objects_are_kept", "printed_parameters"}
    without_feedback = replace(
        run,
        trained=replace(run.trained, intact=run.trained.cut),
        learning=dict.fromkeys((True, False), run.learning[False]),
    )
    assert failing(without_feedback) >= {"experiment_a", "experiment_b", "experiment_c"}
