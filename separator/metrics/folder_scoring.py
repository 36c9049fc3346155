"""Score a folder of any system's estimates against a folder of references."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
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
from datasets_catalog.labelled.songs import fit_length
from separator.metrics.bsseval import scored_sources
from separator.metrics.scores import TrackScores, write_scores
from separator.metrics.scoring import import_museval, score_track
from separator.metrics.stem_folders import (
    Stems,
    find_stem_sets,
    is_drums_bass_or_vocals,
    match_stems,
    read_stems,
    sum_stems,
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

    Tracks that are new there are added, so one system may be scored in several calls. A track
    that is scored again marks another system, so all earlier files first become `TRACK.json.old`.
    """
    if engine == "museval":
        import_museval()
    pairs, problems = _pair_tracks(find_stem_sets(references), find_stem_sets(estimates), out)
    if not pairs:
        raise DataError(f"Nothing in {estimates} can be scored against {references}. {problems[0]}")
    for problem in problems:
        log.error("%s", printable(problem))
    earlier = _set_earlier_scores_aside({pair.path for pair in pairs})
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


def _set_earlier_scores_aside(paths: set[Path]) -> set[Path]:
    """If any of `paths` exists, rename all scores in their folders to `*.old`, and list those."""
    found = (file for folder in {path.parent for path in paths} for file in folder.glob("*.json"))
    earlier = {file for file in found if file.is_file() and b'"targets"' in file.read_bytes()}
    if earlier.isdisjoint(paths):
        if earlier:
            log.info("These scores join the %d that are already in their folder.", len(earlier))
        return set()
    for file in earlier:
        file.replace(f"{file}.old")
    return earlier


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
    title = printable(pair.path.stem)
    true, (channels, rate) = read_stems(pair.references)
    found, _ = read_stems(pair.estimates, are_estimates=True, form=(channels, rate))
    targets = match_stems(list(true), list(found))
    lags = find_lags(
        (sum_stems([true[name] for name in names]) for names, _ in targets.values()),
        (sum_stems([found[name] for name in names]) for _, names in targets.values()),
        rate,
    )
    lag_of = dict(zip(targets, lags, strict=True))
    for lag in sorted(set(lags) - {0}):
        sources = ", ".join(source for source in targets if lag_of[source] == lag)
        state = f"{abs(lag)} samples {'late' if lag > 0 else 'early'}"
        outcome = "and are aligned" if align else "which lowers their scores"
        log.warning("%s: the estimates of %s are %s, %s.", title, sources, state, outcome)
    moved = {source: lag for source, lag in lag_of.items() if lag and align}

    shape = channels, max(audio.shape[-1] for audio in true.values())
    references, estimates = np.zeros((2, len(targets), *shape), np.float32)
    for reference, estimate, source in zip(references, estimates, targets, strict=True):
        own = {name: true.pop(name) for name in targets[source][0]}  # so that none is held twice
        parts = {name: found.pop(name) for name in targets[source][1]}
        for name, audio in own.items():
            reference += _fitted(audio, shape[-1], rate, pair.references[name][0].path)
        unmatched = _unmatched_estimates(own, parts, lag_of[source], shape)
        for name, audio in parts.items():
            path = pair.estimates[name][0].path
            if name in unmatched:
                log.warning("%s is not scored: no reference holds its sound.", printable(path))
            else:
                estimate += _fitted(_advanced(audio, moved.get(source, 0)), shape[-1], rate, path)

    scored = scored_sources(references, estimates)
    for name in (name for index, name in enumerate(targets) if index not in scored):
        log.warning("%s: %s is NaN, as its reference or estimate is silent in mono.", title, name)
    scores = score_track(
        references, estimates, list(targets), metrics=metrics, engine=engine, sample_rate=rate
    )
    return replace(scores, lag_samples=moved)


def _unmatched_estimates(
    true: Mapping[str, Audio], found: Mapping[str, Audio], lag: int, shape: tuple[int, int]
) -> set[str]:
    """Name the estimates of drums, bass or vocals whose sound the reference `other` lacks.

    By their names, two or three stems are like four of which some are lost, so the sound decides.
    If it is the estimate `other` that lacks a reference's sound, that is an error.
    """
    suspects = set(filter(is_drums_bass_or_vocals, (*true, *found)))
    if not suspects or "other" not in (*true, *found):
        return set()
    references, estimates = (
        np.stack([np.broadcast_to(fit_length(audio, shape[-1]), shape) for audio in side])
        for side in (true.values(), [_advanced(audio, lag) for audio in found.values()])
    )
    if "other" in found and (lost := suspects & _absent(true, references, estimates.sum(axis=0))):
        raise DataError(
            f"Its estimates lack {', '.join(sorted(lost))}: add a file named after each. If "
            "`other` is meant to hold that too, name it `accompaniment`."
        )
    return suspects & _absent(found, estimates, references.sum(0)) if "other" in true else set()


def _absent(names: Iterable[str], stems: Audio, whole: Audio) -> set[str]:
    """Name the audible ones of (stems, channels, samples) that are missing from the mix `whole`."""
    rows = stems.reshape(len(stems), -1)
    gram = rows @ rows.T
    gains = np.linalg.lstsq(gram, rows @ whole.ravel(), rcond=1e-5)[0]
    is_audible = gram.diagonal() > _NEGLIGIBLE_ENERGY * gram.trace()
    is_faint = gains < _LEAKAGE_GAIN * gains[is_audible].max(initial=0)
    return set(compress(names, is_audible & is_faint))


def _fitted(audio: Audio, n_samples: int, sample_rate: int, path: Path) -> Audio:
    """Cut or pad a file's audio to a length, and warn if that is more than a codec's doing."""
    if abs(excess_s := (audio.shape[-1] - n_samples) / sample_rate) > _UNNOTICED_S:
        change = "long, and is cut" if excess_s > 0 else "short, and is padded with silence"
        log.warning("%s is %.1f s too %s.", printable(path), abs(excess_s), change)
    return fit_length(audio, n_samples)


def _advanced(audio: Audio, n_samples: int) -> Audio:
    """Move (channels, samples) earlier, or later if `n_samples` is negative."""
    return audio[:, n_samples:] if n_samples >= 0 else np.pad(audio, ((0, 0), (-n_samples, 0)))


def find_lags(references: Iterable[Audio], estimates: Iterable[Audio], rate: int) -> list[int]:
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
