from datasets_catalog.base.progress import PACKAGES as PACKAGES  # noqa: F401, I001  TEMP
from datasets_catalog.base.progress import is_shown as is_shown  # noqa: F401, I001  TEMP
from datasets_catalog.base.progress import show_logs as show_logs  # noqa: F401, I001  TEMP
