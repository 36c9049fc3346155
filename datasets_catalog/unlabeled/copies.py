from datasets_catalog.unlabeled.collection import MAX_COPY_BYTES as MAX_COPY_BYTES  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.collection import temporary_copy as temporary_copy  # noqa: F401, I001  TEMP
