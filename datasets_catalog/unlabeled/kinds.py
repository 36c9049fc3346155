from datasets_catalog.unlabeled.remote import scheme_of as scheme_of  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.scan import register_collection as register_collection  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.scan import open_collection as open_collection  # noqa: F401, I001  TEMP
