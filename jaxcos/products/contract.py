"""What every contract is: an immutable value whose levels and times can be traced."""

import dataclasses
from typing import Any, dataclass_transform

import jax

from jaxcos.products.inputs import Inputs


@dataclass_transform(frozen_default=True)
class Contract:
    """Base class of contracts. A subclass's annotated fields are the leaves of its pytree."""

    def check(self, inputs: Inputs) -> None:
        """Raise ValueError if the contract cannot go with these options and their market."""
        if inputs.market.spot is None:
            raise ValueError(
                f"{type(self).__name__} options need spot (with rate and dividend), not forward. "
                "A future is a spot whose dividend equals the rate"
            )

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
