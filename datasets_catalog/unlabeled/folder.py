from datasets_catalog.unlabeled.collection import CHANGED as CHANGED  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.collection import FolderCollection as FolderCollection  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.collection import in_place as in_place  # noqa: F401, I001  TEMP
