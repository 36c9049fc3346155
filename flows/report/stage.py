"""The stage `report`, which writes the page again when anything that it shows has changed."""

import importlib.util
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.files import digest, digest_file, remove_partial_files, write_text
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.calibration.answers import ANSWERS_FILE

from ..config.project import Project
from ..stages.stage import Inputs, Result, Stage
from .results import is_demo_music, songs_to_play


def report_stage(project: Project) -> Stage:
    """Make the stage that writes `report/index.html`."""
    page = project.workspace.report / "index.html"

    def work(fingerprint: str) -> Result:
        from .page import render_page

        remove_partial_files(page.parent)
        write_text(page, render_page(project))
        return {"bytes": page.stat().st_size}

    return Stage(project.workspace, "report", _inputs(project), [page], work, lock="report")


def refresh_report(project: Project) -> Path | None:
    """Bring the report up to date and give its path, if the workspace has had one written."""
    if not (page := project.workspace.report / "index.html").exists():
        return None
    report_stage(project).ensure()
    return page


def _inputs(project: Project) -> Inputs:
    """Fingerprint all that the page shows, by content, so that a copy is still up to date."""
    workspace, settings, detector = project.workspace, project.settings, project.detector_folder
    stages = workspace.root / "stages"
    models = [*detector.glob(MODEL_FILE), *sorted(workspace.separators.glob(f"*/{MODEL_FILE}"))]
    classes = {run.trusted_class for run in (settings.separator, *settings.named.values())}
    songs, answers = [], workspace.root / ANSWERS_FILE
    with suppress(TacetError, OSError):  # the page says why it cannot play them
        songs = [song for split in songs_to_play(project) for song in split]
    return {
        "the settings": digest(
            settings.model_dump(mode="json", exclude_defaults=True, exclude={"compute"})
        ),
        "the other stages": _contents(set(stages.rglob("*.json")) - {stages / "report.json"}),
        "the detector": _contents([*detector.glob("*.json"), *workspace.miner.glob("*.json")]),
        # The excerpts are many, and follow from the runs and the settings.
        "the catalog": _contents(
            path
            for name in ("tracks", "runs", "segments")
            for path in workspace.catalog.glob(f"{name}/part-*")
        ),
        "the verdicts": _contents(workspace.catalog.glob("verdicts/part-*")),
        **({"the answers": _contents([answers])} if answers.exists() else {}),
        "the training curves": _contents(workspace.separators.glob("*/curves.json")),
        "the models": digest([(p.parent.name, project.cache.file_digest(p)) for p in models]),
        "the models' classes": [_is_installed(name) for name in sorted(classes) if ":" in name],
        "the scores": _contents(workspace.scores.glob("*/test/*.json")),
        "the rounds": [
            path.relative_to(workspace.root).as_posix()
            for path in sorted(workspace.rounds.glob("*/*/*"))
        ],
        "the labelled songs": digest([project.cache.fingerprint(songs), is_demo_music(project)]),
    }


def _contents(paths: Iterable[Path]) -> str:
    """Give one digest of the bytes of all these files."""
    return digest([digest_file(path) for path in sorted(paths)])


def _is_installed(class_name: str) -> bool:
    """Say whether the package of `package.module:Class` can be found, without running it."""
    package = class_name.partition(":")[0].partition(".")[0]
    return package.isidentifier() and importlib.util.find_spec(package) is not None
