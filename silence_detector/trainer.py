"""Train the detector on labelled songs: its examples, its loss and its pretrained head."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from datasets_catalog.audio.volume import (
    HOP_S,
    HOP_SAMPLES,
    hop_power,
    relative_volume,
    silence_labels,
    window_power,
)
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import ANALYSIS_RATE, Audio, to_samples
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.calibration.evidence import song_evidence
from datasets_catalog.labelled.crops import Crop, CropSampler
from datasets_catalog.labelled.song_cache import CachedSong
from silence_detector.augmentation import as_backing_vocals, augmented_sources
from silence_detector.detector import Detector
from silence_detector.features.whisper import BLOCK_SAMPLES, WhisperEncoder
from silence_detector.miner import LoadedDetector
from silence_detector.settings import DetectorSettings
from tacet_training.devices import training_device
from tacet_training.loop import fit
from tacet_training.objective import Objective, Update, Validation
from tacet_training.ranks import Ranks
from tacet_training.settings import ComputeSettings

_MASK_WEIGHT = 10.0
_MOST_HEAD_EXAMPLES = 20_000  # Their features take 1 GB.
_ENCODED_AT_ONCE, _BACKING_CHANCE = 4, 0.35
_HEAD_EPOCHS, _HEAD_BATCH, _HEAD_RATE, _HEAD_WEIGHT_DECAY = 6, 24, 2e-3, 0.05


def detection_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Give the sum over sources of binary cross-entropy. Both are (batch, sources, windows).

    A window whose label is NaN, because its mixture is silent, adds nothing.
    """
    known = (~labels.isnan()).float()
    losses = F.binary_cross_entropy_with_logits(
        logits.float(), labels.nan_to_num(), weight=known, reduction="none"
    )
    return losses.sum(dim=1).mean()


class DetectorObjective(Objective):
    """The detector's task: to say, for each window of a mixture, which sources are silent."""

    def __init__(
        self, train: Sequence[CachedSong], valid: Sequence[CachedSong], settings: DetectorSettings
    ) -> None:
        self._settings, self._valid = settings, valid
        self._n_samples = round(settings.extract_s / HOP_S) * HOP_SAMPLES
        self._sampler = CropSampler(
            train, settings.extract_s, settings.loop.stride_s, settings.length_exponent
        )
        self.n_crops = len(self._sampler)
        self.n_validation_songs = len(valid)

    def updates(self, step: int, share: range) -> list[Update]:
        """Load a step's mixtures, with labels that are taken from the sources as changed."""
        settings = self._settings
        crops = self._sampler.batch(step, settings.batch_size, settings.seed)
        mixtures, labels, truths = [], [], []
        for example in share:
            rng = np.random.default_rng([settings.seed, step, example])
            sources = self._sources(crops[example], rng)
            truths.append(sources)
            mixtures.append(sources.sum(axis=0))
            powers = (window_power(hop_power(audio)) for audio in (sources, mixtures[-1]))
            volume_db = relative_volume(*powers)
            labels.append(silence_labels(volume_db, settings.silence_db, settings.softness_db))
        fields = {"mixtures": mixtures, "labels": labels}
        if settings.network == "masking":
            fields["sources"] = truths
        batch = {name: torch.from_numpy(np.array(x, np.float32)) for name, x in fields.items()}
        return [Update("detection", batch)]

    def _sources(self, crop: Crop, rng: np.random.Generator) -> Audio:
        """Read one example's (sources, samples) at 16 kHz, augmented if the settings say so."""
        if self._settings.augment:
            return augmented_sources(crop, self._n_samples, self._sampler, rng)
        song, start = crop[0], to_samples(crop[1], ANALYSIS_RATE)
        indices = range(len(song.source_names))
        return np.stack([song.analysis_source(i, start, self._n_samples) for i in indices])

    def loss(self, model: nn.Module, update: Update) -> Tensor:
        """Give the detector's binary cross-entropy on the batch, plus the loss of any masks."""
        batch = update.batch
        if "sources" not in batch:
            return detection_loss(model(batch["mixtures"]), batch["labels"])
        logits, mask_loss = model(batch["mixtures"], batch["sources"])
        return detection_loss(logits, batch["labels"]) + _MASK_WEIGHT * mask_loss

    def validate(self, model: nn.Module, song: int) -> Validation:
        """Give each source's cross-entropy and accuracy over one whole validation song."""
        figures: dict[str, float] = {}
        total = 0.0
        detector = cast(Detector, model)
        evidence = song_evidence(LoadedDetector(detector), detector.sources, self._valid[song])
        for source, heard in evidence.items():
            known = ~np.isnan(heard.volume_db)
            if not known.any():
                return Validation({})
            silent = heard.volume_db[known] < self._settings.silence_db
            right = np.where(silent, heard.probability[known], 1 - heard.probability[known])
            loss = float(-np.log(right.clip(min=1e-7)).mean())
            figures |= {f"loss/{source}": loss, f"accuracy/{source}": float(np.mean(right > 0.5))}
            total += loss
        return Validation({"score": -total, **dict(sorted(figures.items()))})


class _HeadObjective(DetectorObjective):
    """The examples of the head, in some of which the singer becomes backing vocals.

    A model of speech listens for words, so it would otherwise be sure that a choir is no voice.
    """

    def _sources(self, crop: Crop, rng: np.random.Generator) -> Audio:
        sources, names = super()._sources(crop, rng), crop[0].source_names
        if self._settings.augment and "vocals" in names and rng.random() < _BACKING_CHANCE:
            row = names.index("vocals")
            sources[row] = as_backing_vocals(sources[row], rng)
        return sources


def encoded_examples(
    encoder: WhisperEncoder, songs: Sequence[CachedSong], settings: DetectorSettings, count: int
) -> tuple[Tensor, Tensor]:
    """Give the features and labels of `count` examples, so that the costly encoder runs once."""
    one_block = {"extract_s": BLOCK_SAMPLES / ANALYSIS_RATE, "batch_size": _ENCODED_AT_ONCE}
    objective = _HeadObjective(songs, [], settings.model_copy(update=one_block))
    features, labels = [], []
    for step in track(range(math.ceil(count / _ENCODED_AT_ONCE)), "Encoding examples"):
        [update] = objective.updates(step, range(_ENCODED_AT_ONCE))
        features.append(encoder(update.batch["mixtures"].to(encoder.bank.device)).half().cpu())
        labels.append(update.batch["labels"])
    return torch.cat(features), torch.cat(labels)


def train_head(head: nn.Module, features: Tensor, labels: Tensor) -> None:
    """Fit the pretrained network's head to encoded examples, which is quick even on a CPU."""
    n_steps = math.ceil(_HEAD_EPOCHS * len(features) / _HEAD_BATCH)
    optimizer = torch.optim.AdamW(head.parameters(), _HEAD_RATE, weight_decay=_HEAD_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    head.train()
    for batch in torch.randint(len(features), (n_steps, _HEAD_BATCH)):
        optimizer.zero_grad()
        detection_loss(head(features[batch].float()), labels[batch]).backward()
        optimizer.step()
        schedule.step()


def train_detector(
    train: Sequence[CachedSong],
    valid: Sequence[CachedSong],
    settings: DetectorSettings,
    compute: ComputeSettings,
    folder: Path,
    fingerprint: str,
) -> dict[str, Any]:
    """Train a detector into `folder`/model.safetensors, and give the figures of its training."""
    encoder = None
    if settings.encoder:  # first, so that a failed download costs no training
        encoder = WhisperEncoder.pretrained(settings.encoder, compute.precision)
    torch.manual_seed(settings.seed)
    detector = Detector(settings, train[0].source_names)
    objective = DetectorObjective(train, valid, settings)
    n_threads = torch.get_num_threads()
    # Augmentation keeps one core busy, and a thread of torch's would only wait for that core.
    torch.set_num_threads(max(1, n_threads - settings.augment))
    try:
        outcome = fit(detector, objective, settings.loop, compute, folder, fingerprint)
    finally:
        torch.set_num_threads(n_threads)
    if Ranks.current().is_first:
        if encoder:
            torch.manual_seed(settings.seed)
            head = detector.add_head(encoder.to(training_device(compute)))
            count = min(outcome.step, _MOST_HEAD_EXAMPLES)  # one for each of the network's steps
            train_head(head, *encoded_examples(encoder, train, settings, count))
        # No times go in: the file's content is the detector's identity.
        songs = [song.name for song in train]
        detector.save(folder / MODEL_FILE, {"settings": settings.model_dump(), "songs": songs})
    return outcome.summary()
