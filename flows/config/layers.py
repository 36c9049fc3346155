from .choices import Choices as Choices  # noqa: I001  TEMP
from .choices import preset_settings as preset_settings
from .choices import SEPARATOR as SEPARATOR
from .choices import STUDENT_TABLE as STUDENT_TABLE
from .choices import Layer as Layer
