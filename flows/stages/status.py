from ..plan import stage_statuses  # noqa: F401  TEMP
