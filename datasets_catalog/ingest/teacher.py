from datasets_catalog.ingest.models import Teacher as Teacher  # noqa: F401, I001  TEMP
from datasets_catalog.ingest.models import LoadedTeacher as LoadedTeacher  # noqa: F401, I001  TEMP
