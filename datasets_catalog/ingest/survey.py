from datasets_catalog.ingest.due import Inventory as Survey  # noqa: F401, I001  TEMP
