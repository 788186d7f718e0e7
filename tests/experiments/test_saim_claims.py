import pytest
import torch
from scipy import stats

from torchpc.analysis.report import Report
from torchpc.data.synthetic.displays import PAPER_DISPLAYS, display, glyphs
from torchpc.experiments.saim import claims, reproduce
from torchpc.experiments.saim.runs import SET_SIZES, WINNERS, Places, Runs, Trials
from torchpc.models.saim import SAIM


def made_up_runs(means, choices, growth):
    """One study with the given mean reaction times, choices and cost per object."""
    images = torch.stack([display(objects) for objects in PAPER_DISPLAYS.values()])
    times = torch.tensor(means)[:, None] + 30 * torch.randn(3, 20)
    search = 900 + growth * torch.tensor(SET_SIZES)[:, None] + torch.randn(len(SET_SIZES), 20)
    return Runs(
        variant="em",
        threshold=0.7,
        trials=Trials(torch.tensor(choices)[:, None].expand(3, 20), times),
        places=Places(torch.ones(4, dtype=torch.bool), torch.ones(4, dtype=torch.bool)),
        course=SAIM(glyphs(), learn=()).infer(images, steps=40, step_size=5.0, record=True),
        search=Trials(torch.zeros_like(search, dtype=torch.long), search),
    )


def test_claims_follow_the_results():
    runs = made_up_runs([700.0, 900.0, 1100.0], [0, 1, 0], growth=50)
    good = {claim.id: claim for claim in claims.about_variant(runs)}
    bad = claims.about_variant(made_up_runs([1100.0, 900.0, 700.0], [0, 0, 1], growth=-50))
    failed = {claim.id for claim in bad if not claim.holds}
    names = ("single-objects", "two-object-cost", "two-slower-than-cross", "cross-wins", "set-size")
    assert failed >= {f"em-{name}" for name in names}
    assert all(good[f"em-{name}"].holds for name in names)
    t = stats.ttest_ind(*runs.trials.reaction_time[[1, 0]]).statistic
    assert f"t(38) = {t:.2f}" in good["em-two-slower-than-cross"].measured


def test_printed_signs_would_not_fail_if_they_named_the_objects():
    working = Trials(WINNERS[:, None].expand(3, 20), torch.ones(3, 20))
    guessing = working._replace(choice=torch.ones(3, 20, dtype=torch.long))
    assert claims.printed_signs(guessing, guessing).holds
    assert not claims.printed_signs(working, guessing).holds


@pytest.mark.slow
def test_the_paper_is_reproduced_but_for_three_claims():
    failed = {claim.id for claim in reproduce(Report("SAIM")) if not claim.holds}
    assert failed == {"em-set-size", "pe-energy-descent", "pe-selection-activity-rises"}
