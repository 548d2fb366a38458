"""Black's formula and its inverse, for out-of-the-money options on a forward of 1.

Throughout, z = ln(K/F) is the log strike and s = vol·√T is the total vol. `otm` is the undiscounted
price of the put if z < 0 and of the call otherwise, so 0 ≤ otm < min(1, e^z). All functions are
elementwise and broadcast. Given NumPy values they run in NumPy, and compile nothing.
"""

from jaxcos.numerics.black.formula import log_vega, otm_price
from jaxcos.numerics.black.inverse import total_vol, total_vol_from_log

__all__ = ["log_vega", "otm_price", "total_vol", "total_vol_from_log"]
