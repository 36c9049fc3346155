from .job import labelling_stage as labelling_stage  # noqa: F401, I001  TEMP
from .job import run_labelling as run_labelling  # noqa: F401, I001  TEMP
