"""Score a folder of any system's estimates against a folder of references."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from datasets_catalog.base.errors import DataError, TacetError
from datasets_catalog.base.files import printable
from datasets_catalog.base.progress import track as with_progress
from datasets_catalog.base.units import Audio
from datasets_catalog.base.user_text import fold
from datasets_catalog.labelled.sources import DEFAULT_SOURCES, source_of
from separator.metrics.bsseval import in_threads, scored_sources
from separator.metrics.scores import TrackScores, write_scores
from separator.metrics.scoring import import_museval, score_track
from separator.metrics.stem_folders import (
    Stems,
    cut_or_pad,
    find_stem_sets,
    match_stems,
    read_stem,
    source_names,
)

log = logging.getLogger(__name__)

_UNNOTICED_S = 0.1  # codecs change a length by less than this
_MOST_LAG_S, _COMPARED_S = 1, 10
_LEAST_CORRELATION = 0.3
_LEAKAGE_GAIN = 0.25
"""A sum holds a stem if it has more of it than this, relative to the stem that it has most of."""
_NEGLIGIBLE_ENERGY = 1e-3


@dataclass(frozen=True)
class _Pair:
    """One track's references and estimates, and the file that its scores go to."""

    path: Path
    references: Stems
    estimates: Stems


def score_folders(
    references: Path,
    estimates: Path,
    out: Path,
    metrics: Literal["sdr", "all"],
    engine: Literal["torch", "museval"],
    align: bool = True,
) -> tuple[dict[Path, TrackScores], int]:
    """Write each `out/SUBSET/TRACK.json`. Give the scores by file, and how many tracks failed.

    An earlier run's files in those folders first become `TRACK.json.old`, so that no table mixes
    two systems.
    """
    if engine == "museval":
        import_museval()
    pairs, problems = _pair_tracks(find_stem_sets(references), find_stem_sets(estimates), out)
    if not pairs:
        raise DataError(f"Nothing in {estimates} can be scored against {references}. {problems[0]}")
    for problem in problems:
        log.error("%s", printable(problem))
    found = (path for folder in {p.path.parent for p in pairs} for path in folder.glob("*.json"))
    earlier = {path for path in found if path.is_file() and b'"targets"' in path.read_bytes()}
    for path in earlier:
        path.replace(f"{path}.old")
    scored = {}
    for pair in with_progress(pairs, "Scoring"):
        try:
            scored[pair.path] = _score_pair(pair, metrics, engine, align)
        except TacetError as error:
            log.error("%s", printable(f"{pair.path.stem} is not scored. {error}"))
            continue
        try:
            write_scores(pair.path, scored[pair.path])
        except OSError as error:
            raise DataError(f"Cannot write {pair.path}: {error.strerror}.") from error
        Path(f"{pair.path}.old").unlink(missing_ok=True)
    if n_old := len(earlier - scored.keys()):
        log.warning("%d file(s) of an earlier run in %s are set aside as *.json.old.", n_old, out)
    return scored, len(problems) + len(pairs) - len(scored)


def _pair_tracks(
    references: dict[Path, Stems], estimates: dict[Path, Stems], out: Path
) -> tuple[list[_Pair], list[str]]:
    """Match tracks by name, and give a sentence for each that has no match, or several."""
    by_name: dict[str, list[Path]] = {}
    for track in references:
        by_name.setdefault(_key(track), []).append(track)
    matched: dict[Path, list[Path]] = {}
    problems = []
    for track in estimates:
        found = by_name.get(_key(track), [])
        if len(found) > 1:
            found = [other for other in found if _subset(other) == _subset(track)] or found
        if len(found) == 1:
            matched.setdefault(found[0], []).append(track)
        else:
            problems.append(f"{track} matches {len(found) or 'no'} references by name.")
    pairs = []
    # Estimates for MUSDB18's test songs alone are not missing its training songs.
    folders_in_use = {track.parent for track in matched}
    for track, stems in references.items():
        found = matched.get(track, [])
        if len(found) == 1:
            path = out / _subset(track) / f"{track.name}.json"
            pairs.append(_Pair(path, stems, estimates[found[0]]))
        elif found:
            problems.append(f"{found[0]} and {found[1]} are one track: score one system at a time.")
        elif track.parent in folders_in_use:
            problems.append(f"{track.name} has no estimates.")
    return pairs, problems


def _key(track: Path) -> str:
    """Give the name that a track is matched by. `demucs` keeps the `.stem` of a file's name."""
    return fold(track.name).removesuffix(".stem")


def _subset(track: Path) -> str:
    """Name the subset that a track lies in. The default is `test`, where museval's readers look."""
    return name if (name := fold(track.parent.name)) in ("train", "valid") else "test"


def _score_pair(
    pair: _Pair, metrics: Literal["sdr", "all"], engine: Literal["torch", "museval"], align: bool
) -> TrackScores:
    """Score one track's estimates, after summing each source's parts and removing any lag."""
    title, given = printable(pair.path.stem), source_names(pair.estimates, are_estimates=True)
    if not (targets := match_stems(source_names(pair.references), given)):
        raise DataError("Its references hold only a mixture.")
    targets = {name: (t, _checked_rest(pair, t, found)) for name, (t, found) in targets.items()}
    references, rate = _read_references(pair.references, [true for true, _ in targets.values()])
    groups = [found for _, found in targets.values()]
    read = list(in_threads(lambda g: _read_estimate(pair.estimates, g, references, rate), groups))
    lags = dict(zip(targets, find_lags(list(references), read, rate), strict=True))
    for lag in sorted(set(lags.values()) - {0}):
        names = ", ".join(name for name in lags if lags[name] == lag)
        state = f"{abs(lag)} samples {'late' if lag > 0 else 'early'}"
        outcome = "and are aligned" if align else "which lowers their scores"
        log.warning("%s: the estimates of %s are %s, %s.", title, names, state, outcome)
    moved = {name: lag for name, lag in lags.items() if lag and align}
    estimates = np.empty_like(references)
    for row, name, group in zip(estimates, targets, groups, strict=True):
        audio = _advanced(read.pop(0), moved.get(name, 0))
        row[:] = _fitted(audio, row.shape[-1], rate, pair.estimates[group[0]][0].path)
    scored = scored_sources(references, estimates)
    for name in (name for index, name in enumerate(targets) if index not in scored):
        log.warning("%s: %s is NaN, as its reference or estimate is silent in mono.", title, name)
    scores = score_track(
        references, estimates, list(targets), metrics=metrics, engine=engine, sample_rate=rate
    )
    return replace(scores, lag_samples=moved)


def _checked_rest(pair: _Pair, true: list[str], found: list[str]) -> list[str]:
    """Check by sound that a file named `other` holds the drums, bass or vocals summed against it.

    By their names, two or three stems are like four of which some are lost. A lost estimate is an
    error. The result is the estimates `found`, less those whose reference is lost.
    """
    suspects = {name for name in (*true, *found) if source_of(name, DEFAULT_SOURCES) != "other"}
    if not suspects or "other" not in (*true, *found):
        return found
    references, rate = _read_references(pair.references, [[name] for name in true])
    read = [_read_estimate(pair.estimates, [name], references, rate) for name in found]
    whole, n_samples = references.sum(axis=0), references.shape[-1]
    [lag] = find_lags([whole], [reduce(np.add, (cut_or_pad(a, n_samples) for a in read))], rate)
    estimates = np.empty((len(found), *whole.shape), np.float32)
    for row in estimates:
        row[:] = cut_or_pad(_advanced(read.pop(0), lag), n_samples)
    lost = suspects.intersection(compress(true, _are_absent(references, estimates.sum(axis=0))))
    if lost and "other" in found:
        raise DataError(
            f"Its estimates lack {', '.join(sorted(lost))}: add a file named after each. If "
            "`other` is meant to hold that too, name it `accompaniment`."
        )
    extra = suspects.intersection(compress(found, _are_absent(estimates, whole)))
    for name in sorted(extra) if "other" in true else ():
        path = printable(pair.estimates[name][0].path)
        log.warning("%s is not scored: by its sound, no reference holds that source.", path)
    return [name for name in found if name not in extra or "other" not in true]


def _are_absent(stems: Audio, whole: Audio) -> list[bool]:
    """Tell, for each of (stems, channels, samples), whether `whole` has only leakage of it."""
    rows = stems.reshape(len(stems), -1)
    gram = rows @ rows.T
    gains = np.linalg.lstsq(gram, rows @ whole.ravel(), rcond=1e-5)[0]
    is_audible = gram.diagonal() > _NEGLIGIBLE_ENERGY * gram.trace()
    return list(is_audible & (gains < _LEAKAGE_GAIN * gains[is_audible].max(initial=0)))


def _read_references(stems: Stems, groups: Sequence[Sequence[str]]) -> tuple[Audio, int]:
    """Sum each group of stems into (groups, channels, samples), and give the sample rate."""
    names = [name for group in groups for name in group]
    read = dict(zip(names, in_threads(read_stem, map(stems.__getitem__, names)), strict=True))
    rate, *other_rates = {rate for _, rate in read.values()}
    channels, n_samples = np.max([audio.shape for audio, _ in read.values()], axis=0)
    if other_rates or any(len(audio) not in (1, channels) for audio, _ in read.values()):
        raise DataError("Its references differ in sample rate or channels: convert them first.")
    references = np.zeros((len(groups), channels, n_samples), np.float32)
    for row, group in zip(references, groups, strict=True):
        for name in group:
            row += _fitted(read.pop(name)[0], n_samples, rate, stems[name][0].path)
    return references, rate


def _read_estimate(stems: Stems, group: Sequence[str], references: Audio, rate: int) -> Audio:
    """Sum a group of stems, each of which must have its references' rate and channels, or one."""
    parts = []
    for name in group:
        audio, own_rate = read_stem(stems[name])
        if own_rate != rate or len(audio) not in (1, references.shape[1]):
            raise DataError(
                f"{stems[name][0].path} has {len(audio)} channel(s) at {own_rate} Hz, and its "
                f"reference {references.shape[1]} at {rate} Hz: convert it first."
            )
        parts.append(audio)
    n_samples = max(audio.shape[-1] for audio in parts)
    return reduce(np.add, (cut_or_pad(audio, n_samples) for audio in parts))


def _fitted(audio: Audio, n_samples: int, sample_rate: int, path: Path) -> Audio:
    """Cut or pad a file's audio to a length, and warn if that is more than a codec's doing."""
    if abs(excess_s := (audio.shape[-1] - n_samples) / sample_rate) > _UNNOTICED_S:
        change = "long, and is cut" if excess_s > 0 else "short, and is padded with silence"
        log.warning("%s is %.1f s too %s.", printable(path), abs(excess_s), change)
    return cut_or_pad(audio, n_samples)


def _advanced(audio: Audio, n_samples: int) -> Audio:
    """Move (channels, samples) earlier, or later if `n_samples` is negative."""
    return audio[:, n_samples:] if n_samples >= 0 else np.pad(audio, ((0, 0), (-n_samples, 0)))


def find_lags(references: Sequence[Audio], estimates: Sequence[Audio], rate: int) -> list[int]:
    """Find by how many samples each (channels, samples) estimate is late, or 0 if that is unclear.

    A lag that fits all the sources, as a codec's does, must remove a tenth of the error. One
    source's own must remove half, so that a model's error of phase is not forgiven.
    """
    most = _MOST_LAG_S * rate
    pairs = zip(references, estimates, strict=True)
    curves = [_correlations(reference, estimate, most, rate) for reference, estimate in pairs]
    common, lags = int(np.sum(curves, axis=0).argmax()), []
    for curve in curves:
        best = most
        for other, share_left in ((common, 0.9), (int(curve.argmax()), 0.5)):
            left, before = (1 - max(0, curve[place]) ** 2 for place in (other, best))
            if curve[other] > _LEAST_CORRELATION and left < share_left * before - 1e-4:
                best = other
        lags.append(best - most)
    return lags


def _correlations(reference: Audio, estimate: Audio, most: int, rate: int) -> np.ndarray:
    """Correlate the reference's loudest 10 s with the estimate, at each lag up to `most`."""
    channel = int(np.vecdot(reference, reference).argmax())
    true, found = reference[channel], estimate[min(channel, len(estimate) - 1)]
    seconds = true[: len(true) // rate * rate].reshape(-1, rate)
    power = np.convolve(np.append(np.vecdot(seconds, seconds), 0), np.ones(_COMPARED_S), "valid")
    start = rate * int(power.argmax()) if len(seconds) >= _COMPARED_S else 0
    true = true[start : start + _COMPARED_S * rate]
    found = np.pad(
        found[max(0, start - most) : start + len(true) + most], (max(0, most - start), 0)
    )
    found = np.pad(found, (0, len(true) + 2 * most - len(found)))
    n_fft = next_fast_len(len(found), real=True)
    products = irfft(rfft(found, n_fft) * rfft(true, n_fft).conj(), n_fft)[: 2 * most + 1]
    energy = np.cumsum(np.square(np.pad(found, (1, 0))), dtype=float)
    norms = np.sqrt((energy[len(true) :] - energy[: 2 * most + 1]) * float(true @ true))
    return np.asarray(products / np.maximum(norms, 1e-3 * norms.max() + 1e-20))
