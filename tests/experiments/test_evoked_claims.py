import pytest
import torch

from torchpc.analysis.report import Report
from torchpc.experiments.evoked import oddball, repetition, reproduce, rsvp


@torch.no_grad()
def test_claims_fail_when_the_model_lacks_what_they_are_about(monkeypatch):
    assert all(claim.holds for claim in oddball.standard_and_deviant(Report("")))
    monkeypatch.setattr(oddball, "HIGH_PRECISION", 0.0)
    assert [claim.holds for claim in oddball.standard_and_deviant(Report(""))] == [True, False]
    monkeypatch.setattr(repetition, "SUSTAINED", {})
    assert [claim.holds for claim in repetition.steady_state(Report(""))] == [True, False]


@torch.no_grad()
def test_the_p3_latencies_are_those_in_the_manual():
    measured = {claim.id: claim.measured for claim in rsvp.late_response(Report(""))}
    assert measured["p3-precision"].endswith("526 to 417 ms")
    assert measured["p3-blaster"].endswith("526 to 595 ms")


@pytest.mark.slow
def test_only_the_three_known_claims_fail_and_each_says_why():
    failing = {claim.id: claim.departure for claim in reproduce(Report("")) if not claim.holds}
    assert set(failing) == {
        "full-quenching",
        "distractors-blocked-as-printed",
        "blaster-pure-scaling",
    }
    assert all(failing.values())
