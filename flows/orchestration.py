"""Flows that run against Prefect's server if one is set, and as plain functions if none is.

Prefect would otherwise start a temporary server, which takes ten seconds, times out on a busy
machine, and records nothing that the workspace does not.
"""

import os

for _name in ("PREFECT_SERVER_ANALYTICS_ENABLED", "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY"):
    os.environ.setdefault(_name, "false")
os.environ.setdefault("DO_NOT_TRACK", "1")

from collections.abc import Callable  # noqa: E402
from typing import Any, ParamSpec, TypeVar  # noqa: E402

from prefect import Flow  # noqa: E402
from prefect.artifacts import create_markdown_artifact  # noqa: E402
from prefect.context import FlowRunContext  # noqa: E402
from prefect.settings import get_current_settings  # noqa: E402

P = ParamSpec("P")
R = TypeVar("R")


def has_server() -> bool:
    return bool(get_current_settings().api.url or FlowRunContext.get())


class StageFlow(Flow[P, R]):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs) if has_server() else self.fn(*args, **kwargs)


def flow(name: str) -> Callable[[Callable[P, R]], Flow[P, R]]:
    return lambda function: StageFlow(function, name=f"tacet-{name}", persist_result=False)


def publish(key: str, markdown: str) -> None:
    """Show a summary beside the flow run in Prefect's UI."""
    if FlowRunContext.get():
        create_markdown_artifact(markdown, key=f"tacet-{key}")
