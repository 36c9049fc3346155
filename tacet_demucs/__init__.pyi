from datasets_catalog import *  # noqa: F403
from separator import *  # noqa: F403
from silence_detector import *  # noqa: F403
from tacet_demucs import tasks as tasks
from tacet_demucs.flows import *  # noqa: F403
from tacet_training import *  # noqa: F403
