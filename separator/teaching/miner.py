"""A separator as a miner: a source is silent where its estimate stays far under the mixture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from datasets_catalog.audio.volume import Series, level_db, window_power
from datasets_catalog.base.units import Decibels
from datasets_catalog.labelled.sources import standard_names
from datasets_catalog.unlabeled.track import DecodedTrack
from datasets_catalog.workers.pool import Heartbeat
from separator.loading.reference import ModelReference, open_model

if TYPE_CHECKING:
    from separator.inference.levels import Levels

_EVEN_DB, _SPREAD_DB = -30.0, 5.0
_MEDIAN_HOPS, _BLIP_DB = 31, 15.0


def sureness(estimate_db: ArrayLike) -> Series:
    """Map an estimate's level under the mixture to a curve value: 0.5 at -30 dB, 0.88 at -40."""
    return (1 + np.tanh((_EVEN_DB - np.asarray(estimate_db)) / (2 * _SPREAD_DB))) / 2


def steadied(estimate_db: Series) -> Series:
    """Smooth (sources, hops) levels by a median over 2 s, so that a faint blip ends no silent run.

    One that is loud enough to spoil an excerpt still does.
    """
    from scipy.ndimage import median_filter

    median = median_filter(estimate_db, (1, _MEDIAN_HOPS), mode="nearest")
    return np.maximum(median, estimate_db - _BLIP_DB)


def level_of(threshold: float) -> Decibels:
    """Give the level in dB at which `sureness` reaches `threshold`."""
    odds = np.clip(threshold, 1e-9, 1 - 1e-9) / np.clip(1 - threshold, 1e-9, 1)
    return _EVEN_DB - _SPREAD_DB * float(np.log(odds))


@dataclass(frozen=True)
class SeparatorMiner:
    """A separator, as a miner that can be sent to a worker and loaded there."""

    model: ModelReference
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    kind = "separator"

    @property
    def identity(self) -> str:
        """A digest of the separator's content, which the catalog stores as `detector_id`."""
        return self.model.identity()

    @property
    def sources(self) -> tuple[str, ...]:
        """The separator's sources that can be mined, by their standard names."""
        return tuple(_minable(self.model.sources()))

    def load(self, device: str) -> "LoadedSeparator":
        """Open the separator on `device`, ready to mine."""
        from separator.inference.levels import Levels
        from tacet_training.devices import choose_device

        model = open_model(self.model).to(choose_device(device)).eval()
        return LoadedSeparator(Levels(model, self.precision), model.sources)


def _minable(sources: Sequence[str]) -> dict[str, int]:
    """Map each source that can be mined to its estimate's index. A `no_SOURCE` cannot be."""
    names = standard_names(sources)
    return {name: index for index, name in enumerate(names) if not name.startswith("no_")}


def curves_by_source(sources: Sequence[str], powers: Series) -> dict[str, Series]:
    """Give each source's curve of silence, from each estimate's hop powers, then the mixture's."""
    levels, places = level_db(window_power(powers)), _minable(sources)
    curves = sureness(steadied(levels[list(places.values())] - levels[-1]))
    return dict(zip(places, curves, strict=True))


@dataclass(frozen=True)
class LoadedSeparator:
    """A separator on its device, which turns tracks into curves of silence."""

    levels: "Levels"
    sources: tuple[str, ...]

    def curves(self, tracks: Sequence[DecodedTrack], heartbeat: Heartbeat) -> list[Series]:
        """Give each track's (sources, hops) curves of silence, from the estimates' levels."""
        powers = (self.levels.hop_powers(track.stereo, heartbeat) for track in tracks)
        return [np.stack(list(curves_by_source(self.sources, p).values())) for p in powers]
