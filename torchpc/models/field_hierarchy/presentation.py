"""The rules by which all the fields of a hierarchy advance during one presentation."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpc.models.field_hierarchy.groups import Layout, join
from torchpc.models.field_hierarchy.projections import OnlineRule, Pathway, fixed_product
from torchpc.nn import field_equations as equations
from torchpc.nn.neural_field import NeuralField

Moving = tuple[Tensor, Tensor]  # The potential and the evidence.
Given = tuple[Tensor, Tensor]  # The stimulus, and the time since onset at the start of the run.


class Presentation:
    """A hierarchy's constants as they stand now, and the functions that `integrate` calls."""

    def __init__(
        self,
        fields: Mapping[str, NeuralField],
        layout: Layout,
        pathways: Sequence[Pathway],
        like: Tensor,
        *,
        classes: int,
        bias: float,
        source: str,
        feedback: bool,
        rule: OnlineRule | None,
    ) -> None:
        self.layout, self.bias, self.source = layout, bias, source
        self.rule = rule
        product = rule.product if rule else fixed_product
        self.pathways = [
            (pathway, product if feedback or not pathway.is_feedback else None)
            for pathway in pathways
        ]
        self.read_outs = [
            (pathway.group, pathway.class_sites(classes).flatten())
            for pathway in pathways
            if not pathway.is_feedback
        ]
        self.fields = [[fields[name] for name in group.names] for group in self.layout.groups]
        self.constants = [
            equations.stack_constants([field._constants(like) for field in group])
            for group in self.fields
        ]
        self.resets = [
            pad_sequence([field.reset_times for field in group], True, torch.inf)
            for group in self.fields
        ]

    def flow(self, t: Tensor, state: Moving, inputs: Given) -> Moving:
        """Return the rates of change (Gepperth 2014, eqs. 1 and 3), learning if there is a rule."""
        potentials = self.layout.split(state[0])
        activities = [equations.fire(u, c) for u, c in zip(potentials, self.constants, strict=True)]
        sent = [activity.flatten(2).transpose(0, 1) for activity in activities]
        signals = sent
        if self.source == "potential":
            signals = [potential.flatten(2).transpose(0, 1) for potential in potentials]
        drives = self.layout.split(inputs[0])
        for pathway, product in self.pathways:
            output = pathway(signals, self.bias, product)
            if self.rule and product:
                self.rule.update(pathway, output, sent[pathway.group])
            drive = drives[pathway.group]
            planes = output.transpose(0, 1).unflatten(2, (-1, drive.shape[3]))
            planes = planes.expand(-1, -1, drive.shape[2], -1)
            drives[pathway.group] = drive.index_add(1, pathway.members, planes)
        rates = [
            equations.rate_of_change(
                potentials[i], activities[i], drives[i], self.constants[i], group.boundary
            )
            for i, group in enumerate(self.layout.groups)
        ]
        evidence = [
            potentials[group].mean(2).flatten(1).index_select(1, sites)
            for group, sites in self.read_outs
        ]
        return join(rates), join(evidence)

    def constrain(self, t: Tensor, state: Moving, inputs: Given) -> Moving:
        """Clip the potentials, and reset the fields whose time has come."""
        potentials = self.layout.split(state[0])
        for i, constants in enumerate(self.constants):
            potentials[i] = equations.clip(potentials[i], constants)
            if self.resets[i].numel():
                due = equations.reset_is_due(self.resets[i], inputs[1] + t, 1.0)
                potentials[i] = torch.where(due, constants.resting_level, potentials[i])
        return join(potentials), state[1]

    def margin(self, t: Tensor, state: Moving, inputs: Given) -> Tensor:
        """Return how far each field's peak is above its threshold, (batch, fields)."""
        pairs = zip(self.layout.split(state[0]), self.constants, strict=True)
        return join([equations.threshold_margin(*pair) for pair in pairs])

    def activity(self, potential: Tensor) -> Tensor:
        """Return the activity of every site, (batch, sites)."""
        pairs = zip(self.layout.split(potential), self.constants, strict=True)
        return join([equations.fire(*pair) for pair in pairs])

    def resting_potential(self) -> Tensor:
        """Return every site's resting level, (1, sites)."""
        return self._spread([constants.resting_level for constants in self.constants])

    def diffusion(self, noise: float | None) -> Tensor | None:
        """Return every site's noise / time_constant, (1, sites), or None without any noise."""
        levels = [[f.noise if noise is None else noise for f in fields] for fields in self.fields]
        if not any(map(any, levels)):
            return None
        scales = [
            torch.stack([level / tau for level, tau in zip(own, c.time_constant, strict=True)])
            for own, c in zip(levels, self.constants, strict=True)
        ]
        return self._spread(scales)

    def _spread(self, scalars: list[Tensor]) -> Tensor:
        pairs = zip(scalars, self.layout.groups, strict=True)
        return join([value.expand(1, -1, group.rows, group.columns) for value, group in pairs])
