"""Calibrate one source: choose its threshold, and measure what that threshold mines."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import logit

from datasets_catalog.audio.volume import HOP_S
from datasets_catalog.base.units import Decibels, Seconds
from datasets_catalog.calibration import rules
from datasets_catalog.calibration.evidence import EvidenceSet
from datasets_catalog.calibration.rules import Songs, count_windows, silent_windows
from datasets_catalog.calibration.settings import CalibrationSettings
from datasets_catalog.ingest.thresholds import (
    Curve,
    SourceCalibration,
    share_over_groups,
    shifted,
)

_SCATTER_POINTS = 1500
_LOWEST_DB: Decibels = -100.0  # stands for digital silence in figures


class Limits(NamedTuple):
    """What is known of a miner's thresholds before any song is heard."""

    least: float | Literal["auto"]
    """The lowest threshold that the safe rule may choose."""
    default: float | None
    """The threshold where there is nothing to choose by. A detector has none."""


def calibrate_miners(
    evidence: EvidenceSet,
    source: str,
    limits: Mapping[str, Limits],
    settings: CalibrationSettings,
    excerpt_s: Seconds,
    stride_s: Seconds,
) -> SourceCalibration:
    """Calibrate one source on the agreed curve of the miners whose identities `limits` has.

    The curves of several miners are first shifted, so that each one's least threshold is 0.5.
    """
    least, default = next(iter(limits.values()))
    offsets = {}
    if len(limits) > 1:
        for name, own in limits.items():
            alone = settings.model_copy(update={"min_threshold": own.least})
            value = rules.least_threshold(evidence.agreed(source, [name], {})[0], alone)
            offsets[name] = -round(float(logit(np.clip(value, 1e-6, 1 - 1e-6))), 6)
        defaults = [
            shifted(own.default, offsets[name]) for name, own in limits.items() if own.default
        ]
        least, default = 0.5, float(np.max(defaults)) if defaults else None
    songs, muted = evidence.agreed(source, list(limits), offsets)
    if not songs:
        reason = None if default else "no calibration song has it as a source"
        return SourceCalibration(threshold=default, reason=reason, offsets=offsets)
    settings = settings.model_copy(update={"min_threshold": least})
    found = calibrate_source(songs, settings, excerpt_s, stride_s, default, muted)
    return found.model_copy(update={"offsets": offsets})


def calibrate_source(
    songs: Songs,
    settings: CalibrationSettings,
    excerpt_s: Seconds,
    stride_s: Seconds,
    default: float | None = None,
    muted: Songs = (),
) -> SourceCalibration:
    """Choose one source's threshold and measure what it mines, or say why it has none.

    `default` is for `rules.fallback_threshold`. `muted` has the songs again, without the source.
    """
    counted, counted_muted, silence_db = songs, muted, settings.silence_db
    if settings.rule == "paper":
        threshold = rules.lowest_threshold(songs, settings)
    else:
        threshold = rules.lowest_safe_threshold(songs, muted, settings, excerpt_s)
        counted, counted_muted = ([s.as_mined(excerpt_s) for s in some] for some in (songs, muted))
    if threshold is None and default is not None:
        threshold = rules.fallback_threshold(songs, muted, settings, default, excerpt_s)

    n_silent = silent_windows(songs, silence_db)
    found = SourceCalibration(
        threshold=threshold,
        silent_s=n_silent.sum() * HOP_S,
        silent_songs=rules.supporting_songs(songs, 0, silence_db),
        curve=_curve(songs, counted, silence_db),
    )
    if threshold is None:
        found.reason = rules.why_no_threshold(counted, counted_muted, settings, excerpt_s)
        return found

    accepted, silent = count_windows(counted, threshold, silence_db)
    n_playing = [np.sum(song.volume_db > silence_db) for song in songs]
    found.precision = share_over_groups(silent, accepted)
    found.recall = share_over_groups(silent, n_silent)
    found.wrongly_accepted = share_over_groups(accepted - silent, n_playing)
    found.muted_recall = share_over_groups(
        count_windows(counted_muted, threshold, silence_db)[1], silent_windows(muted, silence_db)
    )
    found.evidence_s = float(silent.sum() * HOP_S)
    found.evidence_songs = rules.supporting_songs(songs, threshold, silence_db)

    volumes = [song.excerpt_volumes(threshold, excerpt_s, stride_s) for song in songs]
    n_pure, n_mined = [np.sum(own <= silence_db) for own in volumes], list(map(len, volumes))
    measured = [db for song, own in zip(songs, volumes, strict=True) if not song.weak for db in own]
    found.excerpts, found.excerpt_purity = sum(n_mined), share_over_groups(n_pure, n_mined)
    found.excerpt_p95_db = max(_LOWEST_DB, float(np.percentile(measured, 95))) if measured else None
    return found


def _curve(songs: Songs, counted: Songs, silence_db: Decibels) -> Curve:
    """Tabulate precision and recall by threshold, and sample the windows, for the report."""
    accepted, silent = np.sum(count_windows(counted, rules.COARSE_THRESHOLDS, silence_db), axis=1)
    used, n_silent = accepted > 0, silent_windows(songs, silence_db).sum()
    points = np.concatenate([np.stack([s.probability, s.volume_db], axis=1) for s in songs])
    points = points[~np.isnan(points[:, 1])].astype(float)
    points = points[:: len(points) // _SCATTER_POINTS + 1]
    return Curve(
        thresholds=rules.COARSE_THRESHOLDS[used].round(6).tolist(),
        precision=(silent[used] / accepted[used]).round(4).tolist(),
        recall=(silent[used] / max(1, n_silent)).round(4).tolist(),
        window_probability=points[:, 0].round(6).tolist(),
        window_volume_db=points[:, 1].clip(min=_LOWEST_DB).round(1).tolist(),
    )
