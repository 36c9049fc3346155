"""The flows that a schedule starts, and their deployments."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from .orchestration import has_server  # isort: skip  (it sets Prefect's defaults)

from prefect import get_client, serve
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.schedules import CronSchedule
from prefect.context import FlowRunContext
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled, Crashed
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from datasets_catalog.base.errors import UsageError, WorkspaceBusyError
from datasets_catalog.base.files import digest
from datasets_catalog.catalog.jobs import mined_hours_since

from . import tasks
from .config.project import Project
from .orchestration.server import flow, using_server
from .pipeline import Collections, Overrides, Share, extract_flow, run_flow, train_runs
from .plan import pipeline_runs, planned_stages
from .stages.job import job_plan
from .steps import started

log = logging.getLogger(__name__)

# Three runs at once: an extraction, a training, and a run that finds one of them going on.
_SERVING: dict[str, Any] = {"limit": 3, "pause_on_shutdown": False, "print_starting_message": False}


@flow("scheduled")
def scheduled_flow(  # stored deployments name it by its module, so it cannot move
    workspace: str,
    retrain: bool = False,
    unlabeled: Collections = None,
    overrides: Overrides = None,
    max_failed: Share = None,
    retrain_after: float | None = None,
    retrain_deployment: str = "",
) -> Any:
    """Mine what is new in the collections. With `retrain`, bring every stage up to date.

    Once `retrain_after` hours of new audio are mined, it starts a run of `retrain_deployment`.
    """

    def work() -> Any:
        body = (run_flow if retrain else extract_flow).fn  # its tasks then show in this run
        result = body(workspace, False, unlabeled, overrides, max_failed)
        if retrain_after is not None:
            _start_training_if_due(Project.open(workspace), retrain_after, retrain_deployment)
        return result

    return _one_at_a_time(workspace, "schedule", work)


@flow("retrain")
def retrain_flow(workspace: str, max_failed: Share = None) -> Any:
    """Train on the catalog as it is, after labelling if there is a teacher. Score, and report."""

    def work() -> Any:
        with started(workspace) as project:
            stages, stems = planned_stages(project), None
            if "label" in stages:
                stems = tasks.label(workspace, max_failed=max_failed)
            done = train_runs(project, pipeline_runs(project), stems=stems)
            if "evaluate" in stages and project.test_songs:
                done = [tasks.evaluate(workspace, wait_for=done)]
            return tasks.report(workspace, wait_for=done)

    return _one_at_a_time(workspace, "retrain", work)


def _one_at_a_time(workspace: str, lock: str, work: Callable[[], Any]) -> Any:
    """Do the work under a lock of the workspace, or give a cancelled state if that is busy.

    A concurrency limit of Prefect's would not do: a dead run keeps its slot, and a server that
    restarts ends the living run that holds it. This lock ends with its holder.
    """
    try:
        with Project.open(workspace).workspace.writing(lock):
            context = FlowRunContext.get()
            if context and context.flow_run and context.flow_run.deployment_id:
                _close_dead_runs(context.flow_run)
            return work()
    except WorkspaceBusyError:
        return Cancelled(message="An earlier run, or a command, is still using the workspace.")


def _runs_of(deployment_id: object, states: Sequence[str]) -> list[FlowRun]:
    """Ask the server for the runs of a deployment that are in one of these states."""
    wanted = {"deployment_id": {"any_": [deployment_id]}, "state": {"type": {"any_": states}}}
    client = get_client(sync_client=True)
    return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted))


def _close_dead_runs(run: FlowRun) -> None:
    """Mark as crashed the deployment's earlier runs that the server still shows as running.

    `run` holds the workspace's lock, so their processes must have died.
    """
    client = get_client(sync_client=True)
    message = "Its process was killed, or its machine went down. The next run took up its work."
    for dead in _runs_of(run.deployment_id, ["RUNNING"]):
        is_earlier = dead.start_time and run.start_time and dead.start_time < run.start_time
        if is_earlier and dead.parameters.get("workspace") == run.parameters.get("workspace"):
            client.set_flow_run_state(dead.id, Crashed(message=message))


def hours_mined_since_training(project: Project) -> float:
    """Give the hours of audio mined since the last finished training on the collection began."""
    runs = (run for run in pipeline_runs(project) if run.uses_collection)
    records = [project.workspace.record(f"train/{run.name}") or {} for run in runs]
    starts = [
        datetime.fromisoformat(record["finished"]) - timedelta(seconds=record["seconds"])
        for record in records
        if "finished" in record
    ]
    return mined_hours_since(project.workspace, max(starts, default=None))


def _start_training_if_due(project: Project, after_hours: float, deployment: str) -> None:
    """Start a run of the deployment if enough is mined, unless one is waiting or going on."""
    hours, client = hours_mined_since_training(project), get_client(sync_client=True)
    log.info("%.2f hours are mined since the last training, of %g needed.", hours, after_hours)
    if hours < after_hours:
        return
    try:
        with project.workspace.writing("retrain"):
            deployment_id = client.read_deployment_by_name(deployment).id
            is_waiting = _runs_of(deployment_id, ["SCHEDULED", "PENDING"])
    except WorkspaceBusyError:
        return
    if not is_waiting:
        client.create_flow_run_from_deployment(deployment_id)
        log.info("Started a run of %s.", deployment)


def make_deployments(
    project: Project,
    parameters: dict[str, Any],
    cron: str,
    timezone: str,
    name: str | None,
    tags: Sequence[str],
    work_pool: str | None,
    retrain_pool: str | None,
) -> list[RunnerDeployment]:
    """Describe the deployment of `scheduled_flow` with these parameters, and that of its training.

    Each replaces a stored deployment of the same name. Nothing is sent yet.
    """
    schedule, root = _cron_schedule(cron, timezone), project.workspace.root
    trains_apart = parameters.get("retrain_after") is not None
    if parameters.get("retrain") or trains_apart:
        project.check_inputs()
    else:
        job_plan(project, mines=True)
    if trains_apart and not any(run.uses_collection for run in pipeline_runs(project)):
        raise UsageError(
            "No run of this workspace learns from the collection: drop --retrain-after."
        )
    for given in filter(None, (name, work_pool, retrain_pool)):
        if set(given) & set("/%&><") or not given.strip("\"' "):
            raise UsageError(f"Prefect does not allow the name {given!r}: use letters and digits.")
    if not has_server():
        raise UsageError(
            "A schedule needs a Prefect server: run `prefect server start`, and set "
            "PREFECT_API_URL to the address that it prints."
        )
    name = (
        name or "".join(c if c.isalnum() else "-" for c in root.name) + f"-{digest(str(root))[:6]}"
    )

    def deployment(of: Any, pool: str | None, values: dict[str, Any], **more: Any) -> Any:
        """Describe a deployment of the flow `of`, with the schedule's name and tags."""
        return RunnerDeployment.from_flow(
            of,
            name=name,
            tags=list(tags),
            parameters={"workspace": str(root), **values},
            work_pool_name=pool,
            paused=False,  # the one that it replaces may be
            concurrency_limit=None,  # the one that it replaces may have one
            entrypoint_type=EntrypointType.MODULE_PATH,
            **more,
        )

    training = []
    if trains_apart:
        limit = {"max_failed": parameters.get("max_failed")}
        training.append(deployment(retrain_flow, retrain_pool or work_pool, limit))
        parameters = parameters | {"retrain_deployment": training[0].full_name}
    return [*training, deployment(scheduled_flow, work_pool, parameters, schedules=[schedule])]


def _cron_schedule(cron: str, timezone: str) -> CronSchedule:
    """Parse a schedule, and say which of its two parts is wrong if one is."""
    try:
        return CronSchedule(cron=cron.strip(), timezone=timezone)
    except ValidationError as error:
        if "cron" in error.errors()[0]["loc"]:
            raise UsageError(
                f"{cron!r} is not a cron schedule: give minute, hour, day, month and weekday in "
                'quotes, as in --cron "0 2 * * *".'
            ) from None
        raise UsageError(
            f"{timezone!r} is not a time zone: give one such as UTC or Europe/Paris."
        ) from None


def deploy(deployments: Sequence[RunnerDeployment]) -> None:
    """Store the deployments, with any missing work pool, and serve those that name no pool.

    The end of serving pauses nothing, because another process may have taken the schedule over.
    """
    from prefect.workers.process import ProcessWorker

    with using_server(), get_client(sync_client=True) as client:
        for deployment in deployments:
            with suppress(ObjectNotFound):
                other = client.read_deployment_by_name(deployment.full_name).parameters
                if other.get("workspace") != deployment.parameters["workspace"]:
                    raise UsageError(
                        f"{deployment.full_name} is the schedule of {other.get('workspace')}: "
                        "choose another --name, or delete that deployment."
                    )
        for deployment in deployments:
            if pool := deployment.work_pool_name:
                try:
                    client.read_work_pool(pool)
                except ObjectNotFound:
                    template = ProcessWorker.get_default_base_job_template()
                    client.create_work_pool(
                        WorkPoolCreate(name=pool, type="process", base_job_template=template)
                    )
                deployment.apply()
                print(f"{deployment.full_name} runs in the work pool {pool}.")
        if served := [each for each in deployments if not each.work_pool_name]:
            log.info("Serving %s until this is stopped.", " and ".join(d.full_name for d in served))
            try:
                serve(*served, **_SERVING)
            except ExceptionGroup:  # as when the server has stayed away, which this check says
                with using_server():
                    raise
