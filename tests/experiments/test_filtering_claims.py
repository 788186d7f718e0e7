import pytest

from torchpc.analysis.report import Report
from torchpc.experiments import attention, birdsong


def test_attention():
    claims = {claim.id: claim for claim in attention.reproduce(Report(""))}
    assert [name for name, claim in claims.items() if not claim.holds] == ["unattended_is_half"]
    assert claims["reaction_time_advantage"].measured == "349 against 367 ms"
    assert claims["accuracy_at_360_ms"].measured == "96% against 70%"


@pytest.mark.slow
def test_birdsong():
    report = Report("")
    claims = birdsong.reproduce(report)
    held = {claim.id for claim in claims if claim.holds}
    assert held >= {
        "song_recognized",
        "lesions_degrade",
        "songs_told_apart",
        "deviant_error",
        "relearning",
        "free_cause_mismatch",
    }
    assert all(claim.departure for claim in claims if not claim.holds)
    assert sum(part.kind == "audio" for part in report.parts) == 7
