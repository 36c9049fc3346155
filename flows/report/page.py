"""Gather what each of the report's sections shows, and render the page from its templates."""

import logging
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from datasets_catalog.base.errors import MissingStageError, TacetError
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from tacet_training.curves import CURVES_FILE, read_curves

from ..config.project import Project
from ..config.settings import BASELINE, CEILING, FLOOR, REMIX, STUDENT
from ..experiments.comparison import MODEL, comparisons
from ..experiments.rounds import history
from ..experiments.runs import is_repeat
from ..models.provenance import score_caveats
from . import plots, results
from .listening import excerpts_section, segments_section, separation_section
from .mined import mined_section, plain_text
from .purity import Purity, review_findings, review_table

log = logging.getLogger(__name__)


def render_page(project: Project) -> str:
    """Render the report of what the workspace holds. A section that cannot be made says why."""
    makers = {
        "answer": answer_section,
        "calibration": calibration_section,
        "mined": mined_section,
        "review": lambda project: review_table(review_findings(project)),
        "excerpts": excerpts_section,
        "segments": segments_section,
        "separation": separation_section,
        "rounds": lambda project: results.history_table(history(project.workspace)),
        "models": training_section,
    }
    sections, problems = {}, {}
    for name, make in makers.items():
        try:
            sections[name] = make(project)
        except MissingStageError:
            continue
        except (TacetError, OSError) as error:
            log.warning("A part of the report is left out: %s", error)
            problems[name] = str(error)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "text": plain_text,
        "number": _number,
        "counted": results.counted,
        "gaps": results.gaps_text,
        "differences": results.differences_text,
        "clock": lambda time_s: "{}:{:02d}".format(*divmod(int(time_s), 60)),
        "colour": partial(plots.source_colour, project.settings.data.sources),
    }
    environment.tests["finite"] = math.isfinite
    return environment.get_template("page.html").render(
        sections=sections,
        problems=problems,
        workspace=project.workspace.root.name,
        settings=project.settings,
        is_demo_music=results.is_demo_music(project),
        written=datetime.now(UTC),
        version=version("tacet-demucs"),
    )


def answer_section(project: Project) -> dict[str, Any] | None:
    """Gather the scores and comparisons that say whether the collection helped.

    With no test songs, all that can be said of a student is how near it comes to its teacher.
    """
    if not (scores := results.Scores.of(project.workspace)).rows:
        student = (project.workspace.record(f"train/{STUDENT}") or {}).get("result", {})
        return {"student": student} if "held_out" in student else None
    compared = comparisons(project)
    main = compared.get(STUDENT) or compared.get(REMIX)
    gains = [gain for each in compared.values() for gain in each.gains.values()]
    ends_db = [abs(end) for gain in gains for end in (gain.low_db, gain.gain_db, gain.high_db)]
    columns = dict.fromkeys(key for row in scores.rows.values() for key in row)
    return {
        "verdict": main and main.overall.verdict,
        "lead": main and results.verdict_text(main, Path(project.workspace.root.name)),
        "scores": scores,
        "comparisons": [each for each in compared.values() if each.overall.seeds],
        "sources": [key for key in columns if key not in ("all_mean", "all_median")],
        "reach_db": 1.1 * max([0.5, *filter(math.isfinite, ends_db)]),
        "cautions": [*score_caveats(project), *scores.notes, *_stale_scores(project, scores)],
    }


def _stale_scores(project: Project, scores: results.Scores) -> Iterator[str]:
    """Yield a sentence for each row of scores that is unfinished, or is of an earlier model."""
    for name in scores.rows:
        record = project.workspace.record(f"evaluate/{name}")
        if record and "result" not in record:
            yield f"Scoring {name} has not finished, so its row may not cover every test song."
        elif record and name not in (FLOOR, CEILING):
            model = project.workspace.separators / name / MODEL_FILE
            if record["inputs"].get(MODEL) != project.cache.file_digest(model):
                yield f"{name} has been trained again since it was scored: run `tacet evaluate`."


def calibration_section(project: Project) -> dict[str, Any]:
    """Gather the thresholds and their figures, and plot the evidence for each source."""
    purity, pictures = Purity.of(project), {}
    # Another workspace's detector was calibrated to targets that are not known here.
    targets = None if purity.is_borrowed else project.settings.calibration
    for source, found in purity.thresholds.sources.items():
        if purity.applies and found.curve and found.curve.thresholds and found.silent_s:
            colour = plots.source_colour(project.settings.data.sources, source)
            pictures[source] = plots.calibration_plots(found, found.curve, targets, colour)
    return {"purity": purity, "targets": targets, "plots": pictures}


def training_section(project: Project) -> dict[str, Any] | None:
    """Plot the losses and validation scores of each model whose training has begun."""
    workspace, sources = project.workspace, project.settings.data.sources
    names = [path.parent.name for path in workspace.separators.glob(f"*/{CURVES_FILE}")]
    names.sort(key=lambda name: (name != BASELINE, name != REMIX, name))
    runs = {name: read_curves(workspace.separators / name) for name in names if not is_repeat(name)}
    colours = dict(zip(runs, plots.RUN_COLOURS, strict=False))
    detector = read_curves(project.detector_folder)
    loss = detector.get("loss/detection")

    def by_run(curve: str) -> list[tuple[str, str, Any]]:
        """Give this curve of each plotted run, with the run's name and colour."""
        return [(name, colour, runs[name].get(curve)) for name, colour in colours.items()]

    def by_source(curves: dict[str, Any], prefix: str) -> list[tuple[str, str, Any]]:
        """Give each source's curve under `prefix`, with the source's name and colour."""
        return [(s, plots.source_colour(sources, s), curves.get(prefix + s)) for s in sources]

    charts = {
        "Separators: training loss": by_run("loss/supervised"),
        "Separators: validation SDR, dB": by_run("valid/score"),
        **{f"{n}: loss of the remix step": by_source(runs[n], "loss/remix/") for n in colours},
        "Detector: training loss": [("detector", plots.RUN_COLOURS[1], loss)],
        "Detector: validation loss": by_source(detector, "valid/loss/"),
    }
    drawn = []
    for title, lines in charts.items():
        if lines := [line for line in lines if line[2]]:
            drawn.append((title, lines, plots.curves_plot(lines)))
    unfinished = {
        name: max((points[-1][0] for points in curves.values() if points), default=0)
        for name, curves in runs.items()
        if _is_training(workspace, name)
    }
    section = {"charts": drawn, "not_plotted": list(runs)[len(colours) :], "unfinished": unfinished}
    return section if runs or detector else None


def _is_training(workspace: Workspace, run: str) -> bool:
    """Say whether a run's training has begun and not finished."""
    if record := workspace.record(f"train/{run}"):
        return "result" not in record
    return not (workspace.separators / run / MODEL_FILE).exists()


def _number(value: float | None, style: str = ",.0f") -> str:
    """Format a number with a true minus sign, or give a dash if it is missing."""
    if value is None or not math.isfinite(value):
        return "–"
    return format(value, style).replace("-", "−")
