from datasets_catalog.audio.decoding import File as File  # noqa: F401, I001  TEMP
from datasets_catalog.audio.decoding import estimated_duration_s as estimated_duration_s  # noqa: F401, I001  TEMP
