from datasets_catalog.workers.pool import Heartbeat as Heartbeat  # noqa: F401, I001  TEMP
from datasets_catalog.workers.pool import Workers as WorkerPool  # noqa: F401, I001  TEMP
from datasets_catalog.workers.pool import workers as worker_pool  # noqa: F401, I001  TEMP
from concurrent.futures import CancelledError as StoppedError  # noqa: F401, I001  TEMP
