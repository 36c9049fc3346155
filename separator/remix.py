"""The losses of the remix step. Estimates are (batch, sources, channels, samples)."""

import torch
from torch import Tensor

from separator.losses import Distance, mean_absolute_error


def remix_loss(
    estimates: Tensor,
    added: Tensor,
    excerpts: Tensor,
    source: int,
    rest_weight: float,
    distance: Distance = mean_absolute_error,
) -> Tensor:
    """|ŝ_i - s_i|₁ + λ |Σ_{j≠i} ŝ_j - m|₁, as means, for estimates of `excerpts + added`."""
    estimates = estimates.float()  # λ = 1e-6 would vanish in half precision
    own = estimates[:, source]
    rest = estimates.sum(dim=1) - own
    return distance(own, added) + rest_weight * distance(rest, excerpts)


def teacher_loss(
    estimates: Tensor, taught: Tensor, source: int, distance: Distance = mean_absolute_error
) -> Tensor:
    """Σ_{j≠i} |ŝ_j - t_j|₁, where `taught` is a teacher's separation of the excerpt alone.

    The excerpt has no source i, so what the teacher heard of it is shared among the others.
    """
    others = torch.tensor(
        [j for j in range(estimates.shape[1]) if j != source], device=taught.device
    )
    targets = taught.float().index_select(1, others) + taught[:, source, None] / len(others)
    return len(others) * distance(estimates.float().index_select(1, others), targets)
