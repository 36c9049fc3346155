"""Offer the trainer's sampler and augmentations as a torch `Dataset`, for a trainer of your own."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import pandas as pd
import torch
from pydantic import ValidationError
from torch import Tensor
from torch.utils.data import Dataset

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.units import to_samples
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tables import NEEDED_COLUMNS
from datasets_catalog.held_out.gate import Gate, song_cache_of
from datasets_catalog.labelled.musdb_layout import Splits, find_splits
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.settings import SeparatorSettings
from separator.train.data.batches import Batches, finished_targets
from separator.train.data.examples import Stream
from separator.train.data.excerpts import excerpt_pools
from separator.train.data.sampler import Material
from separator.train.data.stored_songs import pseudo_songs
from separator.train.objectives.losses import Distance, mean_absolute_error, summed_by_group

log = logging.getLogger(__name__)

_SHUFFLED = 16
"""The sampler shuffles sources within a batch, so examples are drawn in batches of this size."""
_AUGMENT = {"gain_db": 4.0}


class RemixExample(TypedDict):
    """One item of a `RemixDataset`."""

    mixture: Tensor
    """(channels, samples) at 44.1 kHz."""
    targets: Tensor
    """(sources, channels, samples), which add up to the mixture."""
    groups: Tensor
    """(sources,): for each source, the row of `targets` that holds it. Sources that share a row
    are known only as a sum, and their other rows are zero."""


class RemixDataset(Dataset[RemixExample]):
    """Training examples from mined excerpts, a teacher's pseudo-stems and labelled songs.

    An example depends only on the seed, the epoch and its index, so workers and ranks agree.
    Whatever is by its sound a test or validation song, of `musdb` or of the workspace, is left out.

    >>> data = RemixDataset("snapshot", musdb="musdb18", crop_s=4)
    >>> for batch in DataLoader(data, batch_size=8, num_workers=4):
    ...     loss = separation_loss(model(batch["mixture"]), batch)

    Args:
        data: A workspace, a snapshot, or a `Catalog` of either.
        musdb: Labelled songs. Their training split is used, and gives each excerpt the source that
            it lacks. They are decoded once, into `cache`.
        crop_s: The length of an example. Excerpts that are shorter are left out.
        seed: Decides every draw.
        excerpts: Rows of `catalog.excerpts()`; by default all of them.
        segments: Rows of `catalog.segments()`; by default all of them.
        sources: By default the usual four, or with no labelled songs the teacher's.
        excerpt_share: The share of examples that are excerpts, if there is anything else.
        augment: Values for the keys of `separator.augment`, such as {"pitch_semitones": 2}.
        length: Examples in an epoch; by default one for each `crop_s` of material.
        cache: By default the workspace's, or for a snapshot ~/.cache/tacet.
    """

    def __init__(
        self,
        data: str | Path | Catalog,
        musdb: str | Path | None = None,
        crop_s: float = 5.0,
        seed: int = 0,
        *,
        excerpts: pd.DataFrame | None = None,
        segments: pd.DataFrame | None = None,
        sources: Sequence[str] | None = None,
        excerpt_share: float = 0.2,
        augment: Mapping[str, Any] | None = None,
        length: int | None = None,
        cache: str | Path | None = None,
    ) -> None:
        catalog = data if isinstance(data, Catalog) else Catalog(data)
        settings = _settings(crop_s, seed, augment or {})
        if not 0 <= excerpt_share <= 1 or (length is not None and length < 1):
            raise UsageError("excerpt_share goes from 0 to 1, and length is 1 or more.")
        segments = _segments(catalog, segments)
        usual = catalog.stem_sources if len(segments) and not musdb else DEFAULT_SOURCES
        self.sources = tuple(sources or usual)
        """The order of `targets`."""
        songs = (
            SongCache(Path(cache).expanduser() / "songs") if cache else song_cache_of(catalog.root)
        )
        splits = (
            find_splits(Path(musdb).expanduser(), self.sources) if musdb else Splits([], [], [])
        )
        gate = Gate.of(catalog.root, songs, also=splits.test + splits.valid)
        excerpts = gate.rows(catalog, _usable(_excerpts(catalog, excerpts), self.sources, crop_s))
        segments = gate.rows(catalog, segments)
        material = Material(
            gate.songs(songs.load(splits.train)),
            list(pseudo_songs(catalog, segments).values()) if len(segments) else (),
            excerpt_pools(catalog, excerpts, settings.remix),
        )
        self._batches, self._seed = Batches(material, self.sources, settings), seed
        self._remixed = self._batches.sampler.remixed_sources
        is_supervised = bool(material.labelled or material.pseudo)
        if not (is_supervised or self._remixed):
            raise DataError(
                f"{catalog.root} gives no excerpt of {crop_s:g} s and no segment: choose more "
                "rows, or a shorter crop_s."
            )
        if not self._remixed:
            excerpt_share = 0
        elif not is_supervised:
            excerpt_share = 1
        self._excerpt_share = excerpt_share
        material_s = segments["duration_s"].sum() + sum(s.duration_s for s in material.labelled)
        self._length = length or max(1, round(material_s / crop_s) or len(excerpts))
        # In shared memory, so that it reaches the persistent workers of a `DataLoader`.
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch, and so new examples. Call it first, as for a `DistributedSampler`."""
        self._epoch.fill_(epoch)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> RemixExample:
        """Draw this epoch's example of that number: its mixture, targets and source groups."""
        if not -len(self) <= index < len(self):
            raise IndexError(f"There are {len(self)} examples, so none is number {index}.")
        step, place = divmod(int(self._epoch) * len(self) + int(index) % len(self), _SHUFFLED)
        coin, share = Stream.REMIX_STEP.rng(self._seed, step, place), range(place, place + 1)
        if coin.random() < self._excerpt_share:
            batch = self._batches.remixed(str(coin.choice(self._remixed)), step, share)
        else:
            batch = self._batches.supervised(step, share)
        targets = finished_targets(batch)[0]
        return {"mixture": targets.sum(dim=0), "targets": targets, "groups": batch["groups"][0]}


def separation_loss(
    estimates: Tensor,
    batch: Mapping[str, Tensor],
    *,
    sum_weight: float = 1.0,
    distance: Distance = mean_absolute_error,
) -> Tensor:
    """Give the mean distance of (batch, sources, channels, samples) from the batch's targets.

    Where sources are known only as a sum, the sum of their estimates is judged, with `sum_weight`.
    The paper's remix step has 1e-6 there. `distance` maps two (..., channels, samples) to (...).
    """
    targets, groups = (batch[name].to(estimates.device) for name in ("targets", "groups"))
    if estimates.shape != targets.shape:
        raise UsageError(
            f"The estimates are {tuple(estimates.shape)}, and must have the shape of the targets: "
            f"{tuple(targets.shape)}."
        )
    n_members = summed_by_group(groups.new_ones(*groups.shape, 1), groups)[..., 0]
    weights = (n_members == 1) + sum_weight * (n_members > 1)
    return (weights * distance(summed_by_group(estimates, groups), targets.float())).mean()


def _settings(crop_s: float, seed: int, augment: Mapping[str, Any]) -> SeparatorSettings:
    """Turn the data set's arguments into the trainer's settings, and refuse a wrong one."""
    remix = {"excerpt_s": crop_s, "augment": True, "track_cap_s": 60.0}
    values = {"extract_s": crop_s, "seed": seed, "batch_size": _SHUFFLED, "remix": remix}
    try:
        return SeparatorSettings.model_validate(values | {"augment": _AUGMENT | dict(augment)})
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][-1]).replace("extract_s", "crop_s")
        raise UsageError(f"{key} cannot be {problem['input']!r}: {problem['msg']}.") from None


def _excerpts(catalog: Catalog, chosen: pd.DataFrame | None) -> pd.DataFrame:
    """Give the chosen excerpts that still hold, or else all of the catalog's."""
    if chosen is None and catalog.has("excerpts"):
        return catalog.excerpts()
    if chosen is None or not len(chosen):
        return pd.DataFrame(columns=NEEDED_COLUMNS)
    return catalog.current_excerpts(chosen)


def _usable(excerpts: pd.DataFrame, sources: Sequence[str], crop_s: float) -> pd.DataFrame:
    """Keep the excerpts that are long enough and lack one of `sources`, in a fixed order."""
    is_known = excerpts["source"].isin(sources)
    if not is_known.all():
        log.warning(
            "The excerpts without %s are left out, because the sources are %s.",
            " or ".join(excerpts.loc[~is_known, "source"].unique()),
            ", ".join(sources),
        )
    is_long = excerpts["duration_s"].map(to_samples) >= to_samples(crop_s)
    if not is_long.all():
        log.warning("%d excerpts are shorter than crop_s, and are left out.", (~is_long).sum())
    return excerpts[is_known & is_long].sort_values("excerpt_id")


def _segments(catalog: Catalog, chosen: pd.DataFrame | None) -> pd.DataFrame:
    """Give the catalog's rows for the chosen segments, or else all of its segments."""
    if chosen is None and catalog.has("segments"):
        return catalog.segments()
    if chosen is None or not len(chosen):
        return pd.DataFrame(columns=["duration_s"])
    return catalog.current_segments(chosen)
