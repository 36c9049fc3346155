from .settings import BASELINE as BASELINE  # noqa: I001  TEMP
from .settings import REMIX as REMIX
from .settings import STUDENT as STUDENT
from .settings import CONTROL as CONTROL
from .settings import FLOOR as FLOOR
from .settings import CEILING as CEILING
