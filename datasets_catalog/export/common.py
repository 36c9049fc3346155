from datasets_catalog.export.audio_files import BYTES_PER_S as BYTES_PER_S  # noqa: F401, I001  TEMP
from datasets_catalog.base.files import check_new as check_new  # noqa: F401, I001  TEMP
from datasets_catalog.base.files import filling as filling  # noqa: F401, I001  TEMP
