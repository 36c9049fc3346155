"""Each source's threshold and the evidence for it, as `thresholds.json` holds them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field, ValidationError

from datasets_catalog.audio.volume import Series
from datasets_catalog.base.errors import FormatError, MissingStageError
from datasets_catalog.base.files import digest, read_record, write_record

FORMAT_VERSION = 2
THRESHOLDS_FILE = "thresholds.json"
_CURVES_FILE = "calibration-curves.json"
_DRAWS = 4000
_LEAST_DOUBT = 0.01  # an interval keeps this much room at 0 and 1, or it would read "1.00 to 1.00"


def joint_identity(miner_ids: Sequence[str]) -> str:
    """Give one identity to miners that must agree, in any order. A miner alone keeps its own."""
    return miner_ids[0] if len(miner_ids) == 1 else digest(sorted(miner_ids))[:16]


def shifted(probability: Series | float, offset: float) -> Series:
    """Add `offset` to a probability's log-odds. 0 and 1 stay what they are."""
    odds = np.asarray(probability, float) * np.exp(offset)
    return odds / (odds + (1 - probability))


def agreed_curve(curves: Mapping[str, Series], offsets: Mapping[str, float]) -> Series:
    """Join the curves that several miners give one source, by their identities, into its P_i.

    It is the least of the curves, once their `offsets` have put them on one scale. So it reaches
    a threshold only where every miner reaches its own.
    """
    if len(curves) == 1:
        return next(iter(curves.values()))
    scaled = [shifted(curve, offsets.get(miner, 0.0)) for miner, curve in curves.items()]
    return np.min(scaled, axis=0).astype(np.float32)


class Estimate(BaseModel):
    """A share, with its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ({self.low:.2f} to {self.high:.2f})"


def share_over_groups(
    hits: ArrayLike, counts: ArrayLike, unseen: float | None = None
) -> Estimate | None:
    """Estimate sum(hits) / sum(counts), where each pair is a group such as a song or a track.

    The groups are weighted at random, as in the Bayesian bootstrap. That alone would make four
    clean songs a certainty, so one more group is added: all misses for the lower end, and all hits
    for the upper (Gaffke's bound). It counts `unseen`, or as much as the mean group. With groups of
    one, this is the Clopper-Pearson interval.
    """
    hits, counts = np.asarray(hits, float), np.asarray(counts, float)
    hits, counts = hits[counts > 0], counts[counts > 0]
    if not len(counts):
        return None
    weights = np.random.default_rng(0).exponential(size=(len(counts) + 1, _DRAWS))
    added = weights[-1] * (counts.mean() if unseen is None else unseen)
    above, below = hits @ weights[:-1], counts @ weights[:-1] + added
    value = hits.sum() / counts.sum()
    return Estimate(
        value=value,
        low=min(value, 1 - _LEAST_DOUBT, np.percentile(above / below, 2.5)),
        high=max(value, _LEAST_DOUBT, min(1, np.percentile((above + added) / below, 97.5))),
    )


class Curve(BaseModel):
    """The data of the report's plots: precision and recall by threshold, and some windows."""

    thresholds: list[float]
    precision: list[float]
    recall: list[float]
    window_probability: list[float]
    window_volume_db: list[float]


class SourceCalibration(BaseModel):
    """One source's threshold, and what it mines of the calibration songs."""

    threshold: float | None = Field(None, ge=0, le=1)
    """None if the source is not to be mined; `reason` then says why."""
    reason: str | None = None
    offsets: dict[str, float] = Field(default_factory=dict)
    """For `agreed_curve`, if several miners know the source. The threshold is on that curve."""
    raised_from: float | None = Field(None, exclude=True)
    """The threshold that the figures are for, if a listener's answers have since raised it."""
    precision: Estimate | None = None
    recall: Estimate | None = None
    muted_recall: Estimate | None = None
    """The recall in the same songs with the source muted."""
    wrongly_accepted: Estimate | None = None
    """Of the windows in which the source plays, the share that is accepted."""
    evidence_s: float = 0
    """Seconds of true silence that the threshold accepts."""
    evidence_songs: int = 0
    """Songs that have 2 s or more of true silence at or above it."""
    silent_s: float = 0
    """Seconds of true silence in the calibration songs."""
    silent_songs: int = 0
    excerpts: int = 0
    excerpt_purity: Estimate | None = None
    excerpt_p95_db: float | None = None
    curve: Curve | None = Field(None, exclude=True)


class CalibratedMiner(BaseModel):
    """One of several miners that were calibrated together, as the report names it."""

    kind: str
    title: str
    sources: list[str]


class Thresholds(BaseModel):
    """What calibration chose and measured for each source, as `thresholds.json` holds it."""

    detector_id: str
    """The `joint_identity` of the miners that they were chosen for."""
    rule: str
    calibrated_on: str
    songs: list[str]
    sources: dict[str, SourceCalibration]
    miners: dict[str, CalibratedMiner] = Field(default_factory=dict)
    """By identity, if there are several."""

    def curve_id(self, source: str) -> str:
        """Name the source's curve. Its thresholds can be compared only while that stays the same.

        :meta private:
        """
        offsets = self.sources.get(source, SourceCalibration()).offsets
        return digest([self.detector_id, offsets]) if offsets else self.detector_id

    def save(self, folder: str | Path) -> None:
        """Write the thresholds into a miner's folder, with the curves in a file apart."""
        folder = Path(folder)
        curves = {name: s.curve.model_dump() for name, s in self.sources.items() if s.curve}
        write_record(folder / _CURVES_FILE, {"sources": curves}, FORMAT_VERSION)
        write_record(folder / THRESHOLDS_FILE, self.model_dump(), FORMAT_VERSION)

    @classmethod
    def load(cls, folder: str | Path) -> "Thresholds":
        """Read a miner's folder. The curves, kept in a file apart, may be absent."""
        folder = Path(folder)
        path = folder / THRESHOLDS_FILE
        if not path.exists():
            raise MissingStageError(f"{path} is missing: run `tacet calibrate` first.")
        try:
            thresholds = cls(**(record := read_record(path, FORMAT_VERSION)))
        except ValidationError as error:
            problem = error.errors()[0]
            key = ".".join(map(str, problem["loc"]))
            raise FormatError(f"{path} is damaged at {key}: {problem['msg']}.") from error
        for name, stored in record["sources"].items():
            if song := stored.get("disputed_by"):  # this threshold was kept against that song
                thresholds.calibrated_on += f" ({name} misses the precision on {song})"
        if (folder / _CURVES_FILE).exists():
            curves = read_record(folder / _CURVES_FILE, FORMAT_VERSION)["sources"]
            for name in curves.keys() & thresholds.sources.keys():
                thresholds.sources[name].curve = Curve(**curves[name])
        return thresholds
