from datasets_catalog.base.files import free_bytes as free_bytes  # noqa: F401, I001  TEMP
from datasets_catalog.base.files import disk_of as disk_of  # noqa: F401, I001  TEMP
from datasets_catalog.base.files import naming_full_disk as naming_full_disk  # noqa: F401, I001  TEMP
from datasets_catalog.base.files import temporary_folder as temporary_folder  # noqa: F401, I001  TEMP
from datasets_catalog.base.files import size_text as size_text  # noqa: F401, I001  TEMP
