from datasets_catalog.workers.devices import Placement as Placement  # noqa: F401, I001  TEMP
