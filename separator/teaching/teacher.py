"""A separator as a teacher. It hears a part of each segment twice, and is as sure as it agrees."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from datasets_catalog.audio.decoding import reblock
from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.volume import Series
from datasets_catalog.base.units import Audio
from datasets_catalog.labelled.sources import standard_names
from datasets_catalog.workers.pool import Heartbeat
from separator.loading.reference import ModelReference, open_model
from separator.teaching.miner import curves_by_source

if TYPE_CHECKING:
    from separator.inference.separator import Separator

_OTHER_RATE = 48_000
"""Taken to be at this rate, a track is 1.5 semitones higher and 9% faster."""
_HEARD_SHARE = 0.003  # -25 dB
_EVEN_DB, _SPREAD_DB = 12.0, 5.0
_SEGMENTS_AHEAD = 4


def confidence(first: Audio, second: Audio, segment: Audio) -> float:
    """Rate from 0 to 1 how well two (sources, channels, samples) estimates agree: 0.5 at 12 dB.

    It is the mean of each source's power over that of the difference. The estimates are of a part
    of `segment`, and the sources that count are those that are heard in all of it together.
    """
    both, difference, whole = map(_powers, ((first + second) / 2, first - second, segment))
    if not np.isfinite([both, whole]).all():
        return np.nan
    heard = whole >= _HEARD_SHARE * whole.sum()
    agreement_db = np.mean(10 * np.log10(both[heard] / difference[heard]))
    return float(1 + np.tanh((agreement_db - _EVEN_DB) / (2 * _SPREAD_DB))) / 2


def _powers(stems: Audio) -> np.ndarray:
    """Give the energy of each of (sources, channels, samples), kept above zero."""
    return np.einsum("sct,sct->s", stems, stems).astype(float) + 1e-12


@dataclass(frozen=True)
class SeparatorTeacher:
    """A separator, as a teacher that can be sent to a worker and loaded there."""

    model: ModelReference
    second_view: float = 1.0
    """The share of each segment that is heard again."""
    precision: Literal["auto", "float32", "bfloat16"] = "auto"

    @property
    def identity(self) -> str:
        """A digest of the separator's content, which the catalog stores as `teacher_id`."""
        return self.model.identity()

    def load(self, device: str) -> "LoadedTeacher":
        """Open the separator on `device`, ready to label."""
        from separator.inference.separator import Separator

        model = open_model(self.model)
        separator = Separator(model, device=device, overlap=None, precision=self.precision)
        return LoadedTeacher(separator, self.second_view)


@dataclass(frozen=True)
class LoadedTeacher:
    """A separator on its device, which gives a track's pseudo-stems with their confidence."""

    separator: "Separator"
    second_view: float

    @property
    def sources(self) -> tuple[str, ...]:
        """The standard names of the stems that it estimates, in their order."""
        return standard_names(self.separator.stem_names)

    def label(
        self,
        mixture: TemporaryAudio,
        n_segment: int,
        heartbeat: Heartbeat,
        on_curves: Callable[[Mapping[str, Series]], None],
    ) -> Iterator[tuple[Audio, float]]:
        """Yield each segment's stems and confidence, then hand the track's curves to `on_curves`.

        The confidence compares the stems with those of a second pass, at another pitch and with
        the channels swapped.
        """
        from separator.inference.levels import PowerMeter
        from separator.inference.streams import prefetched

        n_again = max(1, round(self.second_view * n_segment))
        lead, meter = (n_segment - n_again) // 2, PowerMeter(mixture)
        samples = (
            mixture.read(start + lead, start + lead + n_again)[::-1]
            for start in range(0, len(mixture), n_segment)
        )

        def beating(blocks: Iterable[Audio]) -> Iterator[Audio]:
            for block in blocks:
                heartbeat()
                yield block

        first = beating(self.separator.estimates(mixture.blocks(0, len(mixture))))
        second = beating(self.separator.estimates_at(samples, _OTHER_RATE))
        views = zip(reblock(first, n_segment), reblock(second, n_again), strict=False)
        # In a thread, so that the model need not wait for the work below.
        with prefetched(views, _SEGMENTS_AHEAD) as heard:
            for stems, again in heard:
                part = stems[..., lead : lead + n_again]
                again = again[:, ::-1, : part.shape[-1]]
                stems = (stems + again) / 2 if self.second_view == 1 else stems
                meter.add(stems)
                yield stems, confidence(part, again, stems)
        on_curves(curves_by_source(self.separator.stem_names, meter.result()))
