"""The formulas of European options under any model."""

from jaxcos.products.european import prices, sensitivities, vols
from jaxcos.products.results import Inverter, Pricer

PRICER = Pricer(prices.values, prices.values_with_errors, sensitivities.with_greeks)
INVERTER = Inverter(vols.black_vols, vols.CAUSES)
