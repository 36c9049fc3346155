from . import has_server  # noqa: F401  TEMP
