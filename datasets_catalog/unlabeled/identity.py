from datasets_catalog.unlabeled.track import Identity as Identity  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.track import identify as identify  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.track import id_of_bytes as id_of_bytes  # noqa: F401, I001  TEMP
