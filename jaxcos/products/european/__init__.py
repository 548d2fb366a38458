"""Options that are exercised at maturity."""

from jaxcos.products.contract import Contract
from jaxcos.products.inputs import Inputs


class European(Contract):
    """A call pays (S_T − K)⁺ at maturity, and a put (K − S_T)⁺."""

    def check(self, inputs: Inputs) -> None:
        """A forward will do, since nothing depends on the way to it."""


EUROPEAN = European()
