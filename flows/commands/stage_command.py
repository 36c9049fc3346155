from .stages import stage_command  # noqa: F401  TEMP
