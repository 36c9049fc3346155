"""What the separator learns from: supervised batches, and remixed excerpts."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from datasets_catalog.base.units import to_samples
from datasets_catalog.labelled.song_cache import CachedSong
from separator.inference.separator import separate_array
from separator.metrics.scoring import score_track
from separator.models.band_masker.network import BandMasker
from separator.models.base import SeparationModel
from separator.models.settings import LossSettings
from separator.settings import SeparatorSettings
from separator.train.data.batches import Bands, Batches, Waveforms, finished_targets
from separator.train.data.examples import SongOfStems, Stream
from separator.train.data.sampler import Material
from separator.train.objectives.leakage import LeakageProbe, leaking
from separator.train.objectives.losses import (
    distance_of,
    norm_ratio,
    reconstruction_losses,
    summed_by_group,
)
from separator.train.objectives.remix_loss import remix_loss
from tacet_training.objective import MAIN, Objective, Update, Validation

log = logging.getLogger(__name__)

SUPERVISED = "supervised"
REMIX = "remix"
_CLIP_S = 8.0
_AUTO_SHARE = 0.5
_PROBE_EVERY = 25


def suits_bands(model: SeparationModel, loss: LossSettings) -> bool:
    """Say whether this loss can be taken on band sums. Any other is taken on waveforms."""
    is_plain = isinstance(model.network, BandMasker) and model.settings.downsample == 1
    return is_plain and loss == LossSettings(distance="relative_norm")


class BandTraining(nn.Module):
    """A band masker that takes features or waveforms through one `forward`, as DDP needs."""

    def __init__(self, model: SeparationModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Tensor, are_features: bool = False) -> Tensor:
        """Give masks for features, or else estimates for a mixture."""
        assert isinstance(self.model.network, BandMasker)
        outputs: Tensor = (self.model.network.masks if are_features else self.model)(inputs)
        return outputs


def band_distances(masks: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
    """Give the `relative_norm` of what each mask would separate, as (batch, sources)."""
    power, products = batch["power"], batch["products"]
    error = (masks * (masks * power[:, None] - 2 * products)).sum((2, 3, 4)) + batch["energy"]
    return norm_ratio(error.clamp(min=0), power.sum((1, 2, 3)).clamp(min=1e-6)[:, None])


class SeparatorObjective(Objective):
    """The separator's task: supervised batches, and remix steps after them or in their place."""

    def __init__(
        self,
        model: SeparationModel,
        material: Material,
        valid: Sequence[SongOfStems],
        settings: SeparatorSettings,
    ) -> None:
        settings = settings.model_copy(update={"remix": settings.remix.in_force})
        self._valid, self._settings = valid, settings
        self.optimizers = (MAIN, REMIX) if settings.remix.has_second_adam else (MAIN,)
        self._sources, self._is_student = material.sources, bool(material.pseudo)
        self._remix_loss = _remix_loss_settings(settings)
        self._forms = forms = [
            Bands if suits_bands(model, loss) else Waveforms
            for loss in (settings.loss, self._remix_loss)
        ]
        self._batches = Batches(material, self._sources, settings, *forms)
        self.trained: nn.Module = BandTraining(model) if Bands in forms else model
        """`model`, as the loop must be given it."""
        self.remixed_sources = self._batches.sampler.remixed_sources
        self.n_crops = self._batches.sampler.n_crops
        self.n_validation_songs = len(valid)
        if self.remixed_sources and settings.remix.probability == "auto":
            self.probe_every = _PROBE_EVERY

    @cached_property
    def _probe(self) -> LeakageProbe:
        """The examples of the validation songs on which leakage is measured."""
        songs = cast(Sequence[CachedSong], self._valid)  # only a student validates on other tracks
        probe = LeakageProbe(songs, self._settings, self._forms[0])
        for source in (source for source in self.remixed_sources if source not in probe.sources):
            log.warning(
                "No validation song has audible %s, so nothing shows whether the remix step would "
                "help that source, and it is left out. Add such a song to data.validation_songs.",
                source,
            )
        return probe

    def probe(self, model: nn.Module, micro_batch_size: int) -> dict[str, float]:
        """Measure how much leaks into each source on the validation songs."""
        return self._probe.measure(model, micro_batch_size)

    def updates(self, step: int, share: range) -> list[Update]:
        """Load a step's supervised update and, by the remix probability, a remix step after it.

        Under `auto`, a remix step for a source that leaks takes the supervised update's place. So
        a run makes as many updates as its control, and equals it if no source ever leaks.
        """
        coin = Stream.REMIX_STEP.rng(self._settings.seed, step)
        chance, sources = self._settings.remix.probability, self.remixed_sources
        if is_auto := chance == "auto":
            chance, sources = _AUTO_SHARE, leaking(self.probed, sources)
        remixed = []
        if sources and coin.random() < float(chance):
            remixed.append(self.remixed(str(coin.choice(sources)), step, share))
        if remixed and is_auto:
            return remixed
        return [Update(SUPERVISED, self._batches.supervised(step, share)), *remixed]

    def each_update(self, step: int, share: range) -> list[Update]:
        """Load a supervised update, and a remix step if there are excerpts."""
        remixed = [self.remixed(source, step, share) for source in self.remixed_sources[:1]]
        return [Update(SUPERVISED, self._batches.supervised(step, share)), *remixed]

    def remixed(self, source: str, step: int, share: range) -> Update:
        """Load a remix step on excerpts in which `source` is silent."""
        remix, batch = self._settings.remix, self._batches.remixed(source, step, share)
        optimizer = REMIX if remix.own_optimizer else MAIN
        frequency = 0 if remix.probability == "auto" else remix.probability
        return Update(f"{REMIX}/{source}", batch, optimizer, remix.rate_factor, frequency)

    def loss(self, model: nn.Module, update: Update) -> Tensor:
        """Run `model` on the batch, and give the supervised or the remix loss, as it needs."""
        if update.name == SUPERVISED:
            return self._supervised_losses(model, update.batch)
        source = self._sources.index(update.name.removeprefix(f"{REMIX}/"))
        loss = self._remix_step_loss(model, update.batch, source)
        # A shared Adam needs both losses on one scale, and the supervised one is a mean of sources.
        return loss if self._settings.remix.own_optimizer else loss / len(self._sources)

    def _supervised_losses(self, model: nn.Module, batch: Mapping[str, Tensor]) -> Tensor:
        """Give each example's loss. Sources that are known only as a sum are judged as one."""

        def grouped(outputs: Tensor) -> Tensor:
            return summed_by_group(outputs, batch["groups"]) if self._is_student else outputs

        if "features" in batch:
            masks = model(batch["features"], are_features=True)
            return band_distances(grouped(masks), batch).mean(1)
        targets = finished_targets(batch)
        estimates = grouped(model(mixture := targets.sum(dim=1)))
        return reconstruction_losses(
            estimates, targets, mixture, self._settings.loss, self._sources
        )

    def _remix_step_loss(
        self, model: nn.Module, batch: Mapping[str, Tensor], source: int
    ) -> Tensor:
        """Give the paper's remix loss, for excerpts to which the source of this index is added."""
        remix, rest = self._settings.remix, int(source == 0)  # the first of the other sources
        if "features" in batch:
            masks = summed_by_group(model(batch["features"], are_features=True), batch["groups"])
            distances = band_distances(masks, batch)
            return distances[:, source] + remix.rest_weight * distances[:, rest]
        targets = finished_targets(batch)
        added, excerpts = targets[:, source], targets[:, rest]
        estimates = model(mixture := excerpts + added)
        distance = distance_of(self._remix_loss.distance, self._remix_loss.stft_weight, mixture)
        return remix_loss(estimates, added, excerpts, source, remix.rest_weight, distance)

    def validate(self, model: nn.Module, song: int) -> Validation:
        """Separate one validation song, and give its SDRs and a clip of each estimate."""
        model = model.model if isinstance(model, BandTraining) else model
        references = self._valid[song].sources()
        mixture = references.sum(axis=0)
        estimates = separate_array(cast(SeparationModel, model), torch.from_numpy(mixture)).numpy()
        sdr = score_track(references, estimates, self._sources).median()
        scored = [value for value in sdr.values() if np.isfinite(value)]
        figures = {f"SDR/{source}": value for source, value in sdr.items()}
        middle = mixture.shape[-1] // 2
        clip = slice(middle, middle + to_samples(_CLIP_S))
        return Validation(
            {"score": float(np.mean(scored)) if scored else np.nan, **figures},
            {"mixture": mixture[:, clip], **dict(zip(sdr, estimates[..., clip], strict=True))},
        )


def _remix_loss_settings(settings: SeparatorSettings) -> LossSettings:
    """Give the distance of the remix step, without the supervised loss's further terms."""
    if settings.remix.distance != "same":
        return LossSettings(distance=settings.remix.distance)
    return LossSettings(distance=settings.loss.distance, stft_weight=settings.loss.stft_weight)
