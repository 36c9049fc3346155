from datasets_catalog.export.audio_files import SHORTEST_S as SHORTEST_S  # noqa: F401, I001  TEMP
from datasets_catalog.export.audio_files import export_bytes as export_bytes  # noqa: F401, I001  TEMP
from datasets_catalog.export.audio_files import export_stems as export_stems  # noqa: F401, I001  TEMP
