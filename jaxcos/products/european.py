"""Options that are exercised at maturity."""

from jaxcos.products.contract import Contract


class European(Contract):
    """A call pays (S_T − K)⁺ at maturity, and a put (K − S_T)⁺. It is the default contract.

    It is the only contract that takes a `forward` in place of a `spot`, since nothing depends on
    the way there.

    Examples:
        >>> import jaxcos as jc
        >>> call = jc.price(jc.Black(0.2), 100.0, 1.0, forward=100.0, contract=jc.European())
        >>> print(f"{call:.6f}")
        7.965567
    """


EUROPEAN = European()
