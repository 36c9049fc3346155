"""The rules that choose a source's threshold: the paper's, and the safe one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from datasets_catalog.audio.volume import HOP_S, Series
from datasets_catalog.base.units import Decibels, Seconds
from datasets_catalog.calibration.evidence import Evidence
from datasets_catalog.calibration.settings import CalibrationSettings

Songs = Sequence[Evidence]
Counts = NDArray[np.intp]

LEAST_EVIDENCE_S: Seconds = 20.0
"""The safe rule wants a threshold to accept this much true silence in all."""
SONG_EVIDENCE_S: Seconds = 2.0
"""A song supports a threshold that accepts this much of its true silence."""
_CONFIDENCE = 0.95
COARSE_THRESHOLDS = expit(np.linspace(-6, 10, 81))


def lowest_threshold(songs: Songs, settings: CalibrationSettings) -> float | None:
    """Give the paper's p_i: the lowest threshold whose accepted windows reach the precision."""
    probability = np.concatenate([song.probability for song in songs])
    volume_db = np.concatenate([song.volume_db for song in songs])
    thresholds = np.unique(probability)
    accepted = _at_least(probability[~np.isnan(volume_db)], thresholds)
    silent = _at_least(probability[volume_db <= settings.silence_db], thresholds)
    return _first(thresholds, (accepted > 0) & (silent >= settings.precision * accepted))


def lowest_safe_threshold(
    songs: Songs, muted: Songs, settings: CalibrationSettings, excerpt_s: Seconds
) -> float | None:
    """Give the lowest threshold that stays precise without any one song, and has enough evidence.

    Only windows in runs that are long enough to be mined count. What is found in the `muted` songs
    is evidence that the miner works, but it pays for no mistake.
    """
    mined, muted = ([song.as_mined(excerpt_s) for song in some] for some in (songs, muted))
    if (threshold := _lowest_precise_threshold(mined, settings, excerpt_s)) is None:
        return None
    found_s = count_windows([*mined, *muted], threshold, settings.silence_db)[1].sum() * HOP_S
    n_songs = supporting_songs([*songs, *muted], threshold, settings.silence_db)
    return threshold if found_s >= LEAST_EVIDENCE_S and n_songs >= settings.min_songs else None


def _lowest_precise_threshold(
    songs: Songs, settings: CalibrationSettings, excerpt_s: Seconds
) -> float | None:
    """Give the lowest threshold that reaches the precision and its margin without any one song.

    One long instrumental cannot then pay for the mistakes made on every song with a singer. The
    margin is for music unlike these songs, where only the detector's own probability is known: it
    errs there on up to 1 - p of what a threshold p accepts. With a margin, the songs are judged
    by their excerpts, as windows would use it up on the faint entries at the ends of runs.
    """
    fine = expit(np.arange(-12, 16, 0.02)).round(8)
    thresholds = _from(least_threshold(songs, settings), fine)
    accepted, silent = count_windows(songs, thresholds, settings.silence_db)
    if settings.min_threshold != "auto":
        return _first(thresholds, _reaches(accepted, silent, settings.precision))
    excerpts = _count([s.every_excerpt(excerpt_s) for s in songs], thresholds, settings.silence_db)
    purity = settings.precision + unseen_share(songs, settings.silence_db) * (1 - thresholds)
    is_precise = silent.sum(axis=0) >= settings.precision * accepted.sum(axis=0)
    return _first(thresholds, is_precise & _reaches(*excerpts, purity.clip(max=1)))


def _reaches(accepted: Counts, silent: Counts, share: ArrayLike) -> NDArray[np.bool_]:
    """Mark the thresholds at which `share` is silent, over all songs and without any one song."""
    surplus = silent - np.multiply(share, accepted)
    total = surplus.sum(axis=0)
    return (total >= -1e-9) & (total - surplus >= -1e-9).all(axis=0)


def unseen_share(songs: Songs, silence_db: Decibels) -> float:
    """Bound the share of all songs in which a source is harder to hear than in each of these.

    It is the upper confidence limit for what happened in none of n trials. Only a song in which
    the source plays is a trial, since no other can show a mistake.
    """
    n_songs = sum(np.sum(s.volume_db > silence_db) * HOP_S >= SONG_EVIDENCE_S for s in songs)
    return float(1 - (1 - _CONFIDENCE) ** (1 / n_songs)) if n_songs else 1.0


def least_threshold(songs: Songs, settings: CalibrationSettings) -> float:
    """Give the lowest threshold allowed: `min_threshold`, or for `auto` one set by song count."""
    if settings.min_threshold != "auto":
        return settings.min_threshold
    return max(0.5, 1 - (1 - settings.precision) / unseen_share(songs, settings.silence_db))


def fallback_threshold(
    songs: Songs, muted: Songs, settings: CalibrationSettings, default: float, excerpt_s: Seconds
) -> float | None:
    """Give a threshold where the rule has found none, to a miner that has a `default` one.

    If the songs hold too little silence, it is the lowest from `default` up that they do not
    refute. If the miner finds too little of it, and is never wrong, it is `min_threshold`.
    """
    is_safe, silence_db = settings.rule == "safe", settings.silence_db
    least = least_threshold(songs, settings)
    mined, muted = ([song.as_mined(excerpt_s) for song in some] for some in (songs, muted))
    if is_safe and settings.min_songs > CalibrationSettings().min_songs:
        return None  # the user has asked for more evidence
    if _has_too_little_silence(songs, muted, settings):
        thresholds = _from(max(default, least * is_safe), COARSE_THRESHOLDS)
        accepted, silent = count_windows(mined, thresholds, silence_db)
        return _first(thresholds, silent.sum(axis=0) >= settings.precision * accepted.sum(axis=0))
    accepted, silent = count_windows([*mined, *muted], least, silence_db)
    is_never_wrong = silent.any() and (accepted == silent).all()
    return least if is_safe and muted and is_never_wrong else None


def _has_too_little_silence(songs: Songs, muted: Songs, settings: CalibrationSettings) -> bool:
    """Say whether even a perfect miner would lack the evidence that the rule asks for."""
    if settings.rule == "paper":
        return not silent_windows(songs, settings.silence_db).any()
    silent_s = silent_windows([*songs, *muted], settings.silence_db).sum() * HOP_S
    n_songs = supporting_songs([*songs, *muted], 0, settings.silence_db)
    return n_songs < settings.min_songs or silent_s < LEAST_EVIDENCE_S


def why_no_threshold(
    songs: Songs, muted: Songs, settings: CalibrationSettings, excerpt_s: Seconds
) -> str:
    """Say what keeps a source from having a threshold, and what would help."""
    is_safe, silence_db = settings.rule == "safe", settings.silence_db
    if _has_too_little_silence(songs, muted, settings):
        return (
            "the calibration songs hold too little of its silence "
            f"({silent_windows(songs, silence_db).sum() * HOP_S:.0f} s, with {SONG_EVIDENCE_S:g} s "
            f"or more in {supporting_songs(songs, 0, silence_db)} of them). Add songs in which it "
            "rests, with --stems or --weak-labels"
        )
    thresholds = _from(least_threshold(songs, settings) * is_safe, COARSE_THRESHOLDS)
    accepted, silent = count_windows(songs, thresholds, silence_db)
    surplus = silent[:, 0] - settings.precision * accepted[:, 0]
    found_s = count_windows([*songs, *muted], thresholds, silence_db)[1].sum(axis=0) * HOP_S
    if surplus.min() >= 0:
        return (
            f"the miner finds too little of its silence in the calibration songs ({found_s[0]:.0f} "
            f"s, and it needs {LEAST_EVIDENCE_S:g} s in {settings.min_songs} songs). Train it "
            "longer or on more songs, mine with a better one (--miner), or add calibration songs"
        )
    target = f"{100 * settings.precision:g}% precision"
    best = (silent.sum(axis=0) / accepted.sum(axis=0).clip(min=1)).max()
    precise = is_safe and _lowest_precise_threshold(songs, settings, excerpt_s)
    if precise and count_windows([*songs, *muted], precise, silence_db)[1].any():
        missed = f"the thresholds that reach {target} find too little of its silence"
    elif best >= settings.precision:
        missed = f"every threshold misses {target} or its margin once the best song is left out"
    else:
        missed = f"no threshold reaches {target}, and the best is about {best:.0%}"
    return (
        f"{missed}. Train the miner for longer, use a better one or a second one (--miner), or "
        f"lower calibration.precision. Most mistakes are in {songs[int(surplus.argmin())].song}: "
        "check that its stem holds no other instrument"
    )


def count_windows(
    songs: Songs, thresholds: ArrayLike, silence_db: Decibels
) -> tuple[Counts, Counts]:
    """Count each song's windows with P_i >= threshold, and those of them that are truly silent.

    Both counts are (songs, thresholds), or (songs,) for a single threshold.
    """
    return _count([(song.probability, song.volume_db) for song in songs], thresholds, silence_db)


def _count(
    songs: Sequence[tuple[Series, Series]], thresholds: ArrayLike, silence_db: Decibels
) -> tuple[Counts, Counts]:
    """Count as `count_windows` does, from each song's probabilities and true volumes."""
    accepted = [_at_least(found[~np.isnan(volume_db)], thresholds) for found, volume_db in songs]
    silent = [_at_least(found[volume_db <= silence_db], thresholds) for found, volume_db in songs]
    return np.array(accepted), np.array(silent)


def silent_windows(songs: Songs, silence_db: Decibels) -> Counts:
    """Count the truly silent windows of each song, accepted or not."""
    return np.array([np.sum(song.volume_db <= silence_db) for song in songs], int)


def supporting_songs(songs: Songs, threshold: float, silence_db: Decibels) -> int:
    """Count the differently named songs in which a threshold accepts 2 s of true silence."""
    found_s = count_windows(songs, threshold, silence_db)[1] * HOP_S
    return len({songs[index].song for index in np.flatnonzero(found_s >= SONG_EVIDENCE_S).tolist()})


def _at_least(probability: Series, thresholds: ArrayLike) -> Counts:
    """Count the probabilities that reach each threshold."""
    return len(probability) - np.searchsorted(np.sort(probability), np.asarray(thresholds, float))


def _from(least: float, grid: Series) -> Series:
    """List `least`, and then the thresholds of `grid` that lie above it."""
    return np.append(least, grid[least < grid])


def _first(thresholds: Series, is_good: NDArray[np.bool_]) -> float | None:
    """Give the first threshold at which `is_good` is true, or None if there is none."""
    return float(thresholds[is_good][0]) if is_good.any() else None
