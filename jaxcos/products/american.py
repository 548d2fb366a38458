"""Options that can be exercised at any time."""

from jaxcos.products.contract import Contract


class American(Contract):
    """A call pays (S_t − K)⁺ at any time up to maturity, today included. A put mirrors it.

    Examples:
        >>> import jaxcos as jc
        >>> market = {"spot": 100.0, "rate": 0.05, "dividend": 0.05}
        >>> put = jc.price(jc.Black(0.25), 100.0, 1.0, **market, call=False, contract=jc.American())
        >>> print(f"{put:.4f}")
        9.5694
    """
