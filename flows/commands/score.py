"""`tacet score`, `tacet summarize` and `tacet inspect`."""

import json
import logging
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Option

from datasets_catalog.base.errors import TacetError, UsageError

from .options import AsJson

log = logging.getLogger(__name__)


def score(
    references: Annotated[Path, Option(help="True stems: TRACK/SOURCE.wav or TRACK.stem.mp4.")],
    estimates: Annotated[Path, Option(help="One system's stems: TRACK/SOURCE.wav.")],
    out: Annotated[Path, Option("--out", "-o", help="Scores go to OUT/test/TRACK.json.")],
    metrics: Annotated[
        Literal["sdr", "all"], Option(case_sensitive=False, help="SDR, or ISR, SIR and SAR too.")
    ] = "all",
    engine: Annotated[
        Literal["torch", "museval"], Option(case_sensitive=False, help="museval is the reference.")
    ] = "torch",
    align: Annotated[bool, Option(help="Move estimates that are late, as mp3s may be.")] = True,
) -> None:
    """Score any system's stems with BSSEval v4, and write museval's JSON."""
    if out.exists() and not out.is_dir():
        raise UsageError(f"{out} is a file: --out names a folder.")

    from separator.metrics import summary
    from separator.metrics.folder_scoring import score_folders
    from separator.metrics.scores import FRAME_METRICS, WHOLE_SONG_SDR

    scored, n_failed = score_folders(references, estimates, out, metrics, engine, align)
    titles = {name: name for name in (FRAME_METRICS if metrics == "all" else ["SDR"])}
    titles[WHOLE_SONG_SDR] = "Whole-song SDR (MDX)"
    for folder in sorted({path.parent for path in scored}):
        tracks = {path.stem: scores for path, scores in scored.items() if path.parent == folder}
        medians = {title: summary.medians_of(tracks, name) for name, title in titles.items()}
        log.info("Medians over the %d track(s) scored into %s, in dB:", len(tracks), folder)
        print(summary.format_table({name: summary.summarize(m) for name, m in medians.items()}))
        summary.log_coverage(medians)
    if n_failed:
        log.error("%d track(s) were not scored.", n_failed)
        raise typer.Exit(1)


def summarize(
    folders: Annotated[list[Path], typer.Argument(help="Folders or tars of museval's JSON.")],
    metric: Annotated[str, Option(help="SDR, ISR, SIR, SAR or MDX_SDR.")] = "SDR",
    as_json: AsJson = False,
    coverage: Annotated[bool, Option("--coverage", help="Count the tracks in --json.")] = False,
) -> None:
    """Print the papers' table: the median over frames, then over tracks, in dB."""
    from separator.metrics import summary

    medians, n_bad = summary.read_systems(folders, metric)
    rows = {name: summary.summarize(tracks) for name, tracks in medians.items()}
    if as_json:
        records = {name: _with_nulls(row) for name, row in rows.items()}
        for name, tracks in medians.items() if coverage else ():
            gaps = summary.left_out(tracks)
            counts_by_source = {source: len(tracks) - len(gap) for source, gap in gaps.items()}
            records[name] |= {"n_tracks": counts_by_source, "left_out": gaps}
        print(json.dumps(records, indent=2))
    else:
        print(summary.format_table(rows))
    summary.log_coverage(medians)
    if n_bad:
        raise typer.Exit(1)


def inspect(
    folder: Annotated[Path, typer.Argument(help="Separated stems: TRACK/SOURCE.wav.")],
    as_json: AsJson = False,
) -> None:
    """Describe stems that have no references. These measures are not scores of quality."""
    from datasets_catalog.base.files import printable
    from datasets_catalog.base.progress import track as with_progress
    from separator.metrics.inspection import CORRELATION_WITH_SDR, inspect_stems
    from separator.metrics.stem_folders import find_stem_sets
    from separator.metrics.summary import markdown_table

    rows: list[dict[str, Any]] = []
    failed = False
    for track, stems in with_progress(list(find_stem_sets(folder).items()), "Inspecting"):
        name = printable("/".join(track.relative_to(folder.resolve()).parts) or track.name)
        try:
            rows += [{"track": name, **row} for row in inspect_stems(track, stems)]
        except TacetError as error:
            log.error("%s", printable(str(error)))
            failed = True
    note = f"These measures describe stems; they are not scores of quality. {CORRELATION_WITH_SDR}"
    if as_json:
        print(json.dumps({"note": note, "stems": [_with_nulls(row) for row in rows]}, indent=2))
    elif rows:
        header = ["Track", "Source", "HNR (dB)", "HPR (dB)", "Error of the sum (dB)"]
        print(markdown_table(header, [list(row.values()) for row in rows]), note, sep="\n\n")
    if failed:
        raise typer.Exit(1)


def _with_nulls(row: dict[str, Any]) -> dict[str, Any]:
    """Put None in place of NaN and infinity, which JSON does not have."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
