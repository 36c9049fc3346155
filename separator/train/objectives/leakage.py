"""Measure which sources take too much of a mixture that the model has not learnt from.

The remix step shows the model much that is not source i, and no new example of source i. So it
helps while unfamiliar sounds leak into that source's estimate. Once they no longer do, it teaches
the model to reject unfamiliar singers or instruments too. With x the mixture, the leakage

    ⟨ŝ_i - s_i, x⟩ / ‖x‖²

tells the two states apart: its mean is zero for the best estimate, whose error is unrelated to x.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from datasets_catalog.base.errors import DataError
from datasets_catalog.labelled.crops import CropSampler
from datasets_catalog.labelled.song_cache import CachedSong
from separator.settings import SeparatorSettings
from separator.train.data.batches import Batches, Form, finished_targets
from separator.train.data.sampler import Material
from tacet_training.ranks import Ranks

_EXAMPLES = 32
_MARGIN = 0.02  # about the chance error of a mean over that many examples
_QUIETEST_ENERGY = 1e-6


def leakage(model: nn.Module, batch: Mapping[str, Tensor]) -> Tensor:
    """Give the share of the mixture that each estimate has in excess, as (batch, sources)."""
    if "features" in batch:
        masks, power = model(batch["features"], are_features=True), batch["power"]
        excess = (masks * power[:, None] - batch["products"]).sum((2, 3, 4))
        energy = power.sum((1, 2, 3))
    else:
        targets = finished_targets(batch)
        mixture = targets.sum(dim=1)
        excess = ((model(mixture).float() - targets) * mixture[:, None]).sum((2, 3))
        energy = mixture.square().sum((1, 2))
    return excess / energy.clamp(min=_QUIETEST_ENERGY)[:, None]


def leaking(leakages: Mapping[str, float], remixed: Sequence[str]) -> list[str]:
    """List those of the `remixed` sources for which the remix step is worth taking.

    What the step drives out of one source ends up in those that have no excerpts, such as `other`.
    So a source must leak more than they do.
    """
    least = max([0, *(value for source, value in leakages.items() if source not in remixed)])
    return [source for source in remixed if leakages.get(source, 0) > least + _MARGIN]


class LeakageProbe:
    """Fixed examples of the validation songs, on which each source's leakage is measured.

    They are augmented as training examples are, so that a few songs stand for more.
    """

    def __init__(
        self, songs: Sequence[CachedSong], settings: SeparatorSettings, form: Form
    ) -> None:
        """Load this rank's share of the examples, and find the sources that the songs hold."""
        if not songs:
            raise DataError('separator.remix.probability is "auto", which needs validation songs.')
        names, share = songs[0].source_names, Ranks.current().share(_EXAMPLES)
        own = settings.model_copy(update={"batch_size": _EXAMPLES})
        batches = Batches(Material(songs), names, own, form)
        self._examples = batches.supervised(0, share) if share else {"groups": torch.empty(0)}
        crops = CropSampler(songs, settings.extract_s, settings.stride_s)
        self.sources = {name: i for i, name in enumerate(names) if crops.has_audible(i)}
        """The index of each source that is measured. An absent one could only ever leak."""

    def measure(self, model: nn.Module, micro_batch_size: int) -> dict[str, float]:
        """Give each source's mean leakage, on which all ranks agree."""
        device, totals = next(model.parameters()).device, torch.zeros(len(self.sources))
        for start in range(0, len(self._examples["groups"]), micro_batch_size):
            part = slice(start, start + micro_batch_size)
            batch = {name: field[part].to(device) for name, field in self._examples.items()}
            totals += leakage(model, batch).sum(dim=0).cpu()[list(self.sources.values())]
        means = Ranks.current().add_up((totals / _EXAMPLES).tolist())
        return dict(zip(self.sources, means, strict=True))
