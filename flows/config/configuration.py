from .project import configure as configure  # noqa: I001  TEMP
from .project import checked as checked
from .request import open_workspace as open_workspace
