"""A model of your own: parameters and log φ give prices, Greeks, cumulants and a fit."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)


class Crash(jc.Model):
    """Black's model with downward jumps of exponential size."""

    sigma: float
    intensity: float
    size: float

    # Optional: pricing checks it, and calibration stays inside it.
    domain = {"sigma": (0, np.inf), "intensity": (0, np.inf), "size": (0, np.inf)}

    def log_cf(self, u, maturity):
        def exponent(w):
            return 0.5 * self.sigma**2 * w**2 + self.intensity * (1 / (1 + self.size * w) - 1)

        # The second term makes the forward a martingale.
        return maturity * (exponent(1j * u) - 1j * u * exponent(1.0))


model = Crash(sigma=0.15, intensity=0.5, size=0.12)
strikes, maturities = np.linspace(80, 120, 5), np.array([[0.25], [1.0]])

result = jc.price_with_error(model, strikes, maturities, forward=100.0)
print("prices", result.value, f"error at most {result.error.max():.1e}", sep="\n")
print("cumulants", jc.cumulants(model, 1.0))
print("gradient", jax.grad(lambda m: jc.price(m, 90.0, 1.0, forward=100.0))(model))

vols = jc.model_vol(model, strikes, maturities, forward=100.0)
strike, maturity = (np.ravel(x) for x in np.broadcast_arrays(strikes, maturities))
synthetic = jc.Quotes(strike=strike, maturity=maturity, forward=100.0, implied_vol=jnp.ravel(vols))
print(jc.calibrate(Crash, synthetic).summary(synthetic))
