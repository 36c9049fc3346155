"""`tacet stems`: show which source each raw stem goes to."""

import json
import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from datasets_catalog.base.errors import UsageError

from .options import AsJson
from .separate import ModelConfig, TrustClass

logger = logging.getLogger(__name__)


def stems(
    folder: Annotated[Path, Argument(metavar="DIR", help="A stem set: a folder for each song.")],
    as_json: AsJson = False,
    overrides: Annotated[
        Path | None, Option(help="A CSV of path,source to settle files, if not DIR/overrides.csv.")
    ] = None,
    sources: Annotated[str, Option(help="The sources.")] = "drums,bass,other,vocals",
    names_only: Annotated[bool, Option("--names-only", help="Do not listen for premixes.")] = False,
    check: Annotated[
        str | None, Option(metavar="MODEL", help="List the stems that it hears as another source.")
    ] = None,
    min_share: Annotated[
        float, Option(min=0, max=1, help="With --check: what a stem's own source must get of it.")
    ] = 0.7,
    model_config: ModelConfig = None,
    trust_class: TrustClass = None,
) -> None:
    """Show the source of each raw stem, or check the stems' labels with a separator."""
    from datasets_catalog.base.files import printable
    from datasets_catalog.labelled.stem_sets import assign_stems, how_to_settle

    if not (names := tuple(sources.replace(",", " ").lower().split())):
        raise UsageError("--sources is empty: give names such as vocals,accompaniment.")
    if check:
        from separator.loading.reference import ModelReference
        from separator.teaching.stem_check import check_songs, labelled_songs

        model = ModelReference(check, str(model_config or ""), trust_class)
        heard = check_songs(model, labelled_songs(folder, names, overrides))
        rows = [vars(stem) for stem in heard if stem.own_share < min_share]
        logger.info("%d of the %d stems that could be checked are doubtful.", len(rows), len(heard))
    else:
        found = assign_stems(folder, names, overrides, listen=not names_only)
        rows = [vars(stem) for stem in found]
    rows = [row | {"path": printable(row["path"].relative_to(folder).as_posix())} for row in rows]
    if as_json:
        print(json.dumps(rows, indent=2))
    elif not check:
        for row in rows:
            source = row["source"] or ("-" if row["settled"] else "?")
            path = row["path"] if row["path"].isprintable() else repr(row["path"])
            print(f"{source:{max(map(len, names))}}  {path}  ({row['reason']})")
    elif rows:
        from separator.metrics.summary import markdown_table

        keys = ("path", "source", "own_share", "heard_as", "share")
        header = ["Stem", "Labelled", "Share", "Heard as", "Share"]
        print(markdown_table(header, [[row[key] for key in keys] for row in rows]))
    if not check and not all(stem.settled for stem in found):
        logger.warning("%s", how_to_settle(found, folder, names, overrides))
