from datasets_catalog.workers.pool import LocalRunner as LocalRunner  # noqa: F401, I001  TEMP
from datasets_catalog.workers.pool import Runner as Runner  # noqa: F401, I001  TEMP
from datasets_catalog.workers.pool import available_cores as available_cores  # noqa: F401, I001  TEMP
from typing import TypeVar  # TEMP
from collections.abc import Callable  # TEMP
Plan, Item, Result = TypeVar("Plan"), TypeVar("Item"), TypeVar("Result")  # TEMP
Task = Callable[[Plan, Item], Result]  # TEMP
