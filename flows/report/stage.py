"""The stage `report`, which writes the page again when anything that it shows has changed."""

from pathlib import Path

from datasets_catalog.base.files import digest, digest_file, remove_partial_files, write_text
from datasets_catalog.calibration.answers import ANSWERS_FILE

from ..config.project import Project
from ..stages.stage import Inputs, Result, Stage

_SHOWN = {  # The models, the thresholds and the catalog's other tables follow from the stages.
    "the other stages": "stages/**/*.json",
    "the tracks": "catalog/tracks/part-*",
    "the verdicts": "catalog/verdicts/part-*",
    "the answers": ANSWERS_FILE,
    "the training curves": "separators/*/curves.json",
    "the scores": "scores/*/test/*.json",
}


def report_stage(project: Project) -> Stage:
    """Make the stage that writes `report/index.html`. A copy of the workspace stays up to date."""
    workspace, settings = project.workspace, project.settings
    page, own_record = workspace.report / "index.html", workspace.record_path("report")

    def work(fingerprint: str) -> Result:
        from .page import render_page

        remove_partial_files(page.parent)
        write_text(page, render_page(project))
        return {"bytes": page.stat().st_size}

    inputs: Inputs = {
        what: digest(
            [digest_file(p) for p in sorted(workspace.root.glob(files)) if p != own_record]
        )
        for what, files in _SHOWN.items()
    }
    chosen = settings.model_dump(mode="json", exclude_defaults=True, exclude={"compute"})
    inputs["the settings"] = digest(chosen)
    inputs["the rounds"] = len(list(workspace.rounds.glob("*/*/*")))
    inputs["the labelled songs"] = project.path(settings.data.musdb).is_dir()
    return Stage(workspace, "report", inputs, [page], work, lock="report")


def refresh_report(project: Project) -> Path | None:
    """Bring the report up to date and give its path, if the workspace has had one written."""
    if not (page := project.workspace.report / "index.html").exists():
        return None
    report_stage(project).ensure()
    return page
