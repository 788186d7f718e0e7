"""Simulations 1 to 7 of Bowman, Collins, Nayak and Cruse, "Is Predictive Coding Falsifiable?"."""

import torch

from torchpc.analysis.report import Report
from torchpc.experiments.claims import Claim
from torchpc.experiments.evoked import oddball, repetition, rsvp


@torch.no_grad()
def reproduce(report: Report, *, seed: int = 0, seeds: int = 1) -> list[Claim]:
    """Run every simulation. The models have no noise, so the seeds change nothing."""
    report.title = "Evoked responses from predictive coding"
    report.text(
        "The paper does not give its stimulus, so amplitudes are in the model's own unit and only "
        "directions and ratios can be compared. Here every stimulus is a gamma-shaped pulse that "
        "peaks at 10 after 10 ms, and time constants are read as rates per ms."
    )
    simulations = (
        oddball.standard_and_deviant,
        oddball.precision_against_scaling,
        oddball.shared_ceiling,
        repetition.steady_state,
        repetition.quenching,
        rsvp.repeated_target,
        rsvp.task_set,
        rsvp.late_response,
    )
    return [claim for simulation in simulations for claim in simulation(report)]
