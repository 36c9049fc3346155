"""The command `tacet export`."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from datasets_catalog.base.errors import UsageError

from .options import WorkspaceArgument

_Audio = StrEnum("_Audio", "flac wav mp3")
_Manifest = StrEnum("_Manifest", "parquet csv")
_Layout = StrEnum("_Layout", "excerpts stems snapshot")


def export(
    workspace: WorkspaceArgument,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="A new or empty folder.")],
    layout: Annotated[
        _Layout,
        typer.Option(
            case_sensitive=False,
            help="excerpts: a file for each. stems: the teacher's segments, for demucs and other "
            "trainers. snapshot: a frozen data set of both.",
        ),
    ] = _Layout.excerpts,
    source: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only where this source rests.")
    ] = None,
    collection: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only from this collection.")
    ] = None,
    excerpts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Only these excerpts, saved as Parquet.")
    ] = None,
    segments: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Only these segments, saved as Parquet.")
    ] = None,
    min_confidence: Annotated[
        float, typer.Option(min=0, max=1, help="Only segments with this confidence or more.")
    ] = 0.0,
    sample: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="At most N of those, at random.")
    ] = None,
    sources: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="With stems: sum the teacher's stems into these sources."),
    ] = None,
    audio: Annotated[
        _Audio | None,
        typer.Option(
            "--format", case_sensitive=False, help="By default flac for excerpts, wav for stems."
        ),
    ] = None,
    manifest: Annotated[
        _Manifest, typer.Option(case_sensitive=False, help="The CSV is safe in a spreadsheet.")
    ] = _Manifest.parquet,
) -> None:
    """Write excerpts, pseudo-stems for another trainer, or a snapshot of both."""
    from datasets_catalog.catalog.reader import Catalog
    from datasets_catalog.export.audio_files import export_excerpts, export_stems
    from datasets_catalog.export.rows import choose_rows

    from ..exporting import export_snapshot, project_of, teachers_names, validation_songs

    given = {
        "--source": (source, "excerpts snapshot"),
        "--excerpts": (excerpts, "excerpts snapshot"),
        "--segments": (segments, "stems snapshot"),
        "--min-confidence": (min_confidence, "stems snapshot"),
        "--sources": (sources, "stems"),
        "--format": (audio, "excerpts stems"),
        "--format mp3": (audio == _Audio.mp3, "excerpts"),
        "--manifest csv": (manifest == _Manifest.csv, "excerpts"),
    }
    for option, (value, layouts) in given.items():
        if value and layout.value not in layouts.split():
            raise UsageError(f"{option} goes with --layout {' or '.join(layouts.split())}.")
    catalog, out = Catalog(workspace), out.expanduser()
    if project := project_of(catalog):
        project.check_output(out)
    wanted = {"collection": collection}
    mined = partial(choose_rows, catalog, "excerpts", excerpts, wanted | {"source": source}, sample)
    labelled = partial(choose_rows, catalog, "segments", segments, wanted, sample, min_confidence)
    if layout == _Layout.snapshot:  # of both kinds of row, unless a file is given for only one
        record = export_snapshot(
            catalog,
            out,
            excerpts=mined() if excerpts or (catalog.has("excerpts") and not segments) else None,
            segments=labelled() if segments or (catalog.has("segments") and not excerpts) else None,
        )
        print(f"Wrote the snapshot {record.id}, described in {out / 'README.md'}")
    elif layout == _Layout.stems:
        rows, valid = labelled(), validation_songs(project)
        names = (sources or "").replace(",", " ").split() or teachers_names(catalog, project)
        rows = export_stems(catalog, rows, out, names, valid, "flac" if audio == "flac" else "wav")
        print(f"Wrote {len(rows)} segment(s), listed in {out / 'manifest.parquet'}")
    else:
        kinds: dict[str, Any] = {"audio_format": str(audio or "flac"), "manifest_format": manifest}
        rows = export_excerpts(catalog, mined(), out, **kinds)
        print(f"Wrote {len(rows)} excerpt(s), listed in {out / f'manifest.{manifest}'}")
