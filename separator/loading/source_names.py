from datasets_catalog.labelled.sources import standard_names as standard_names  # noqa: F401, I001  TEMP
from datasets_catalog.labelled.sources import matching_sources as matching_sources  # noqa: F401, I001  TEMP
from datasets_catalog.labelled.sources import are_source_names as are_source_names  # noqa: F401, I001  TEMP
