"""Prefect's `flow` and `task` with a switch for no server, and what a run shows in its page."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import httpx
from prefect import Flow, Task, get_client
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.assets import Asset
from prefect.cache_policies import NO_CACHE
from prefect.context import AssetContext, FlowRunContext
from prefect.logging.handlers import APILogHandler
from prefect.runtime import flow_run
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.progress import PACKAGES

from . import has_server

log = logging.getLogger(__name__)

_RETRIES = 8  # with Prefect's doubling delays, a request outlasts an outage of eight minutes


class _DirectWithoutServer:
    """A mixin by which, with no server, a plain call of a flow or a task just calls its function.

    Prefect would start a temporary server, which takes 13 CPU-seconds and records nothing that the
    workspace does not. It still does so for a call that wants a state or has hooks to run.
    """

    fn: Any

    def __call__(
        self, *args: Any, return_state: bool = False, wait_for: Any = None, **kw: Any
    ) -> Any:
        """Run through Prefect if there is a server or the call needs one, and else directly."""
        has_hooks = any(hooks for name, hooks in vars(self).items() if name.endswith("_hooks"))
        if not (has_server() or return_state or has_hooks):
            return self.fn(*args, **kw)
        call = super().__call__  # type: ignore[misc]
        return call(*args, return_state=return_state, wait_for=wait_for, **kw)


class _Flow(_DirectWithoutServer, Flow[Any, Any]):
    """A Prefect flow that needs no server."""


class _Task(_DirectWithoutServer, Task[Any, Any]):
    """A Prefect task that needs no server."""


def flow(name: str) -> Callable[[Callable[..., Any]], _Flow]:
    """Make a Prefect flow of a function, with runs that are named after its `workspace`."""

    def run_name() -> str:
        return f"{Path(flow_run.parameters['workspace']).expanduser().resolve().name}: {name}"

    return lambda fn: _Flow(fn, name=f"tacet-{name}", flow_run_name=run_name, persist_result=False)


def task(name: str, run_name: Any = None, **options: Any) -> Callable[[Callable[..., Any]], _Task]:
    """Make a Prefect task of a function. It is never cached, as the workspace is the record."""
    _forward_logs()
    options |= {"cache_policy": NO_CACHE, "persist_result": False}
    return lambda fn: _Task(fn, name=name, task_run_name=run_name or name, **options)


def materializing(folder: Path, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Do the work, and report `folder` as an asset of the running task unless it was up to date.

    Prefect's `@materialize` needs the asset's key when the task is defined, before any workspace.
    """
    if not (context := AssetContext.get()):
        return work()
    asset = Asset(key="file://" + re.sub(r"[^\w./~@+-]", "_", folder.as_posix())[-500:])
    context.downstream_assets.add(asset)
    context.update_tracked_assets()
    if not (result := work())["ran"]:
        context.downstream_assets.remove(asset)
    return result


def publish(key: str, content: Callable[[], str | list[dict[str, Any]]]) -> None:
    """Show Markdown, or the rows of a table, as an artifact of the flow run, if there is one."""
    if FlowRunContext.get():
        data: Any = content()
        create = create_markdown_artifact if isinstance(data, str) else create_table_artifact
        try:
            create(data, key=f"tacet-{key}")
        except httpx.HTTPError as error:
            log.warning("Prefect's server did not take the artifact tacet-%s: %s", key, error)


@contextmanager
def using_server() -> Iterator[None]:
    """Check that the Prefect server answers, and turn its failures in the block into one error."""
    try:
        with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
            try:  # unlike the health check, this needs the right to enter
                get_client(sync_client=True).read_flows(limit=1)
            except (httpx.InvalidURL, ValueError) as error:
                raise httpx.HTTPError("that is not its API") from error
        with temporary_settings(set_defaults={PREFECT_CLIENT_MAX_RETRIES: _RETRIES}):
            yield
    except httpx.HTTPError as error:
        url, cause = get_current_settings().api.url, str(error).partition("\n")[0]
        raise TacetError(
            f"Cannot use the Prefect server at {url} ({cause}): start it, correct "
            "PREFECT_API_URL (it ends in /api), or unset that to run without a server."
        ) from error


@cache
def _forward_logs() -> None:
    """Send tacet's log to the page of any flow run, and show a user's mistake as its sentence."""

    def drop_traceback(record: logging.LogRecord) -> bool:
        """Take the traceback off a record of tacet's own error, and keep every record."""
        if record.exc_info and isinstance(record.exc_info[1], TacetError):
            record.exc_info = None
        return True

    handler = APILogHandler()
    handler.addFilter(lambda record: bool(FlowRunContext.get()))
    for logger in map(logging.getLogger, PACKAGES):
        logger.addHandler(handler)
        logger.setLevel(logger.level or logging.INFO)
    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(drop_traceback)
