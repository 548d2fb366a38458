"""Parameters and log φ, one family to a file."""

from jaxcos.models.base import Model
from jaxcos.models.black import Black
from jaxcos.models.heston import Heston

#: The built-in models by their name on the command line.
MODELS: dict[str, type[Model]] = {"black": Black, "heston": Heston}

__all__ = ["MODELS", "Black", "Heston", "Model"]
