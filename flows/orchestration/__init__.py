"""The link to Prefect and Dask. Importing it turns Prefect's analytics off by default."""

import os
import sys
from pathlib import Path

for _name in ("PREFECT_SERVER_ANALYTICS_ENABLED", "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY"):
    os.environ.setdefault(_name, "false")
os.environ.setdefault("DO_NOT_TRACK", "1")

_VARIABLES = ("PREFECT_API_URL", "PREFECT_HOME", "PREFECT_PROFILE")
_FILES = {
    "~/.prefect/profiles.toml": b"prefect_api_url",
    ".env": b"prefect_",
    "prefect.toml": b"",
    "pyproject.toml": b"tool.prefect",
}
"""Where Prefect reads its settings, and what a file must hold to lead to a server."""


def has_server() -> bool:
    """Say whether a Prefect server is set, or a flow run is going on.

    Prefect takes a second or two to import, so it is asked only if it may have such a setting.
    """
    if "prefect" not in sys.modules and not _may_name_a_server():
        return False
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url or FlowRunContext.get())


def _may_name_a_server() -> bool:
    """Say whether a variable or a file may give Prefect the address of a server."""
    try:
        for name, words in _FILES.items():
            path = Path(name).expanduser()
            # A pipe, as password managers make for `.env`, can be read only once.
            if words in path.read_bytes().lower() if path.is_file() else path.exists():
                return True
    except (OSError, RuntimeError):  # no right to read, or no home folder
        return True
    return any(name.upper().startswith(_VARIABLES) for name in os.environ)
