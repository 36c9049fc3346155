"""Separators made of others: a bag of models, other sources, or one target and the rest."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from separator.models.base import SeparationModel


class Combination(SeparationModel):
    """A separator whose sources are weighted sums of its members' estimates and the mixture.

    `shares` has a row for each source. Its columns are the first member's sources, then the next
    member's, and last the mixture. `settings` are the first member's, which alone applies them.
    """

    def __init__(
        self,
        members: Sequence[SeparationModel],
        shares: Sequence[Sequence[float]],
        sources: Sequence[str],
    ) -> None:
        settings = members[0].settings.model_copy(update={"remainder": ""})
        super().__init__(nn.ModuleList(members), settings, sources)
        self.members = tuple(members)
        self.shares = [[float(share) for share in row] for row in shares]
        n_columns = sum(len(member.sources) for member in members) + 1
        if [len(row) for row in self.shares] != [n_columns] * len(sources):
            raise ValueError(f"The shares must be {len(sources)} rows of {n_columns}.")
        limits_s = [member.max_segment_s for member in members if member.max_segment_s]
        self.max_segment_s = min(limits_s, default=None)

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, samples)."""
        columns = [*(one for member in self.members for one in member(mixture).unbind(1)), mixture]
        silence = torch.zeros_like(mixture)
        estimates = [
            sum((share * x for share, x in zip(row, columns, strict=True) if share), silence)
            for row in self.shares
        ]
        return torch.stack(estimates, dim=1)


def weighted_mean(
    members: Sequence[SeparationModel], weights: Sequence[Sequence[float]]
) -> Combination:
    """Average members with the same sources. `weights` has a row for each, with one per source."""
    sources = members[0].sources
    shares = [
        [row[i] / sum(column) * (i == j) for row in weights for j in range(len(sources))] + [0.0]
        for i, column in enumerate(zip(*weights, strict=True))
    ]
    return Combination(members, shares, sources)


def with_rest(model: SeparationModel, sources: Sequence[str]) -> Combination:
    """Extend a model of one source to two `sources`: its own, and the mixture less that one."""
    shares = [[1.0, 0.0] if (source,) == model.sources else [-1.0, 1.0] for source in sources]
    return Combination([model], shares, sources)
