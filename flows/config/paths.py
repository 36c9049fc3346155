from .miners import OWN_MODELS as OWN_MODELS
