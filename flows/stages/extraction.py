from .job import extraction_stage as extraction_stage  # noqa: F401, I001  TEMP
from .job import run_extraction as run_extraction  # noqa: F401, I001  TEMP
from .job import warn_of_thresholds as warn_of_thresholds  # noqa: F401, I001  TEMP
