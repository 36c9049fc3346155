"""The report's section on training: curves, and the settings and data that made each model."""

from pathlib import Path
from typing import Any

from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.settings_group import flattened
from datasets_catalog.base.workspace import MODEL_FILE
from separator.models.settings import ARCHITECTURES
from tacet_training.curves import read_curves
from tacet_training.model_files import read_description

from ..config.project import Project
from ..config.settings import BASELINE, REMIX
from ..experiments.runs import is_repeat
from .plots import RUN_COLOURS, curves_plot, source_colour


def models_section(project: Project) -> dict[str, Any] | None:
    """Describe every model whose training has begun, and plot its losses and validation scores."""
    workspace, sources = project.workspace, project.settings.data.sources
    names = [folder.name for folder in workspace.separators.glob("*/") if _has_begun(folder)]
    runs = [
        _describe(workspace.separators / name, "separator", workspace.record(f"train/{name}"))
        for name in sorted(names, key=lambda name: (name != BASELINE, name != REMIX, name))
        if not is_repeat(name)
    ]
    plotted = list(zip(runs, RUN_COLOURS, strict=False))

    def by_run(curve: str) -> list[tuple[str, str, Any]]:
        return [(run["name"], colour, run["curves"].get(curve)) for run, colour in plotted]

    def by_source(model: dict[str, Any], prefix: str) -> list[tuple[str, str, Any]]:
        return [(s, source_colour(sources, s), model["curves"].get(prefix + s)) for s in sources]

    models, charts = list(runs), {}
    charts["Separators: training loss"] = by_run("loss/supervised")
    charts["Separators: validation SDR, dB"] = by_run("valid/score")
    for run, _ in plotted:
        charts[f"{run['name']}: loss of the remix step"] = by_source(run, "loss/remix/")
    if _has_begun(project.detector_folder):
        record = None if project.settings.data.detector else workspace.record("train-detector")
        models.append(detector := _describe(project.detector_folder, "detector", record))
        loss = detector["curves"].get("loss/detection")
        charts["Detector: training loss"] = [("detector", RUN_COLOURS[1], loss)]
        charts["Detector: validation loss"] = by_source(detector, "valid/loss/")
    drawn = [
        {"title": title, "lines": lines, "picture": curves_plot([line[1:] for line in lines])}
        for title, chart in charts.items()
        if (lines := [line for line in chart if line[2]])
    ]
    not_plotted = [run["name"] for run in runs[len(plotted) :]]
    return {"charts": drawn, "not_plotted": not_plotted, "models": models} if models else None


def _has_begun(folder: Path) -> bool:
    """Say whether a model's folder holds weights or training curves yet."""
    return (folder / MODEL_FILE).exists() or (folder / "curves.json").exists()


def _describe(folder: Path, kind: str, record: dict[str, Any] | None) -> dict[str, Any]:
    """Read one model's curves, settings and provenance, and whether its stage has finished."""
    curves, description, problem = {}, {}, ""
    try:
        curves = read_curves(folder)
        description = read_description(folder, kind) if (folder / MODEL_FILE).exists() else {}
    except FormatError as error:
        problem = str(error)
    provenance = description.get("provenance") or {}
    tree = provenance.get("settings", {}) | description.get("settings", {})
    used = {k: v for k, v in tree.items() if k not in ARCHITECTURES or k == tree.get("model")}
    return {
        "name": folder.name if kind == "separator" else "The detector",
        "curves": curves,
        "step": max((points[-1][0] for points in curves.values() if points), default=0),
        "unfinished": "result" not in record if record else not (description or problem),
        "problem": problem,
        "code_version": description.get("code_version"),
        "provenance": provenance,
        "settings": flattened(used),
    }
