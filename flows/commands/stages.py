"""The commands that run the pipeline's stages, and `tacet status`."""

import inspect
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from datasets_catalog.base.errors import UsageError

from ..orchestration import has_server
from . import options
from .options import AsJson, Assignments, Unset, WorkspaceArgument, on_first_rank

if TYPE_CHECKING:
    from ..config.project import Project

log = logging.getLogger(__name__)

MaxFailed = Annotated[
    float | None,
    typer.Option(
        metavar="SHARE", min=0, max=1, help="Fail if more than this share of a job's files does."
    ),
]


@contextmanager
def on_server() -> Iterator[None]:
    """Check the Prefect server, if one is set, and keep Prefect's own log off the terminal."""
    if not has_server():
        yield
        return
    from ..orchestration.server import using_server

    if not log.isEnabledFor(logging.DEBUG):
        logging.root.handlers = [logging.NullHandler()]
        logging.raiseExceptions = False  # or each batch of lines that is lost writes an error
    with using_server():
        yield


def stage_command(body: Callable[..., None]) -> Callable[..., None]:
    """Make a Typer command of `body(project)`, with the options that all stages share.

    The keyword-only parameters of `body` are options of that command alone.
    """
    command_name = body.__name__.replace("_", "-")
    own = [p for p in inspect.signature(body).parameters.values() if p.kind == p.KEYWORD_ONLY]
    parameters = [*options.STAGE_PARAMETERS, *own]

    def lead(given: dict[str, Any]) -> None:
        """Store the options and run `body`, or print a dry run. Only the first rank does this."""
        from ..config.project import Project
        from ..models.pinning import pin_models
        from ..steps import started

        if (name := given["name"]) and command_name != "train":
            raise UsageError("--name goes with `tacet train`; `evaluate` compares every run.")
        request, retry_failed = options.stage_request(given), given["retry_failed"]
        if given["dry_run"]:
            from ..doctor.dry_run import dry_run

            return print(dry_run(Project.preview(request), command_name, name))
        with on_server(), started(request, command_name, retry_failed, run=name) as project:
            # Naming one of the workspace's runs again takes its latest model. That is safe only
            # here: a command that also trains would keep changing its own miner or teacher.
            role = {"extract": "miner", "label": "teacher"}.get(command_name)
            if role and given[role]:
                pin_models(project, renew=role)
            body(project, *filter(None, [name]), **{p.name: given[p.name] for p in own})

    def command(**values: Any) -> None:
        """Run the command with these options, and the defaults of the others."""
        on_first_rank(lambda: lead({p.name: p.default for p in parameters} | values))

    command.__name__, command.__doc__ = body.__name__, body.__doc__
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    return command


@stage_command
def run(project: "Project", *, max_failed: MaxFailed = None) -> None:
    """Run the whole pipeline, and skip the stages that are up to date."""
    from ..pipeline import run_flow
    from ..report.jobs import extraction_text, labelling_text
    from ..report.purity import Purity
    from ..report.results import evaluation_text, training_text

    results = run_flow(project.workspace.root, project.retry_failed, max_failed=max_failed)
    print(Purity.of(project), extraction_text(results["extract"]), sep="\n\n", end="\n\n")
    if "label" in results:
        label, extract = results["label"], results["extract"]
        if extract["ran"] and label["ran"]:  # `extract` has labelled tracks as it mined them
            label = label | {"labelled": label["labelled"] + extract["labelled"]}
        print(labelling_text(label), end="\n\n")
    for name, result in results["train"].items():
        print(training_text(name, result))
    if "evaluate" in results:
        print(f"\n{evaluation_text(project)}")
    print(f"\nThe report is {project.workspace.report / 'index.html'}")


@stage_command
def train_detector(project: "Project") -> None:
    """Train the silence detector on the labelled songs."""
    from separator.metrics.summary import markdown_table

    from ..pipeline import train_detector_flow

    figures = train_detector_flow(project.workspace.root)["validation"]
    rows = [
        [source, *(figures.get(f"{key}/{source}", float("nan")) for key in ("loss", "accuracy"))]
        for source in project.settings.data.sources
    ]
    print(markdown_table(["Validation", "Cross-entropy", "Accuracy"], rows))


@stage_command
def calibrate(project: "Project") -> None:
    """Choose each source's threshold, and say how sure it is."""
    from ..pipeline import calibrate_flow
    from ..report.purity import Purity
    from ..stages.job import warn_of_thresholds

    calibrate_flow(project.workspace.root)
    warn_of_thresholds(project)
    print(Purity.of(project))


def _run_job(project: "Project", command: str, max_failed: float | None) -> Any:
    """Run `extract` or `label` as a flow, or with no server as a function, to spare an import."""
    from .. import steps

    if not has_server():
        return getattr(steps, command)(project, max_failed)
    from .. import pipeline

    flow = getattr(pipeline, f"{command}_flow")
    return flow(project.workspace.root, project.retry_failed, max_failed=max_failed)


@stage_command
def extract(project: "Project", *, max_failed: MaxFailed = None, as_json: AsJson = False) -> None:
    """Mine the new and changed files of the collections."""
    from ..report.jobs import extraction_text, job_json
    from ..report.purity import Purity

    result = _run_job(project, "extract", max_failed)
    print(job_json(result) if as_json else extraction_text(result))
    if not (as_json or (purity := Purity.of(project)).applies):
        print(purity.basis)


@stage_command
def label(project: "Project", *, max_failed: MaxFailed = None, as_json: AsJson = False) -> None:
    """Have a teacher separate the collections into pseudo-stems."""
    from ..report.jobs import job_json, labelling_text

    result = _run_job(project, "label", max_failed)
    print(job_json(result) if as_json else labelling_text(result))


@stage_command
def train(project: "Project", name: str | None = None) -> None:
    """Train `baseline`, `remix` and a teacher's `student`, or one run with a --name."""
    from ..pipeline import train_flow
    from ..report.results import training_text

    for run_name, result in train_flow(project.workspace.root, name).items():
        print(training_text(run_name, result))


@stage_command
def evaluate(project: "Project") -> None:
    """Score every separator on the test songs, and compare each with its control."""
    from ..pipeline import evaluate_flow
    from ..report.results import evaluation_text

    evaluate_flow(project.workspace.root)
    print(evaluation_text(project))


@stage_command
def report(project: "Project") -> None:
    """Write report/index.html, with whatever exists so far."""
    from ..pipeline import report_flow

    print(report_flow(project.workspace.root))


def status(workspace: WorkspaceArgument, as_json: AsJson = False) -> None:
    """Show each stage as done, stale (and why) or missing."""
    from ..config.project import Project
    from ..plan import stage_statuses

    statuses = stage_statuses(Project.open(workspace))
    if as_json:
        return print(json.dumps([asdict(each) for each in statuses], indent=2))
    width = max(len(each.stage) for each in statuses)
    for each in statuses:
        detail = each.reason or f"in {each.seconds:.0f} s"
        print(f"{each.stage:<{width}}  {each.state:<7}  {detail}")


def demo(
    workspace: Annotated[
        Path, typer.Argument(help="Where to put the music and the results.")
    ] = Path("tacet-demo"),
    assignments: Assignments = None,
    unset: Unset = None,
) -> None:
    """Run the whole pipeline on synthetic music, in a few minutes."""
    from datasets_catalog.demo import write_demo_music

    from ..config.project import Project
    from ..config.request import open_workspace

    opened = open_workspace(workspace)
    if opened.settings_path.exists() and Project.open(workspace).settings.preset != "demo":
        raise UsageError(f"{workspace} is a workspace of your own: give the demo another folder.")
    music = opened.root / "music"
    log.info("Synthesising the demo's music in %s.", music)
    write_demo_music(music)
    run(
        workspace=workspace,
        preset="demo",
        musdb=music / "musdb",
        stems=music / "stems",
        unlabeled=[str(music / "unlabeled")],
        assignments=assignments,
        unset=unset,
    )
    print("The demo's music is synthetic: its scores say nothing about real music.")
