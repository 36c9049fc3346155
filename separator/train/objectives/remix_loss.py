"""The loss of the remix step. Estimates are (batch, sources, channels, samples)."""

from torch import Tensor

from separator.train.objectives.losses import Distance, mean_absolute_error


def remix_loss(
    estimates: Tensor,
    added: Tensor,
    excerpts: Tensor,
    source: int,
    rest_weight: float,
    distance: Distance = mean_absolute_error,
) -> Tensor:
    """Give |ŝ_i - s_i|₁ + λ |Σ_{j≠i} ŝ_j - m|₁, as means, for estimates of `excerpts + added`."""
    estimates = estimates.float()  # λ = 1e-6 would vanish in half precision
    own = estimates[:, source]
    rest = estimates.sum(dim=1) - own
    return (distance(own, added) + rest_weight * distance(rest, excerpts)).mean()
