from .catalog import prune as prune  # noqa: F401, I001  TEMP
