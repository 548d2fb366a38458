"""An affine model of your own: its state and one step give three kinds of contract.

The model is Heston's with simultaneous jumps in price and variance, the SVCJ of Duffie, Pan and
Singleton (2000).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcos as jc


class SVCJ(jc.Model):
    """At each jump the variance rises by an exponential amount J, and ln F by a normal one."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float
    intensity: float  # Jumps a year.
    variance_jump: float  # The mean of J.
    jump_mean: float  # Given J, the mean jump in ln F is jump_mean + jump_slope·J.
    jump_slope: float
    jump_vol: float  # The deviation of the jump in ln F, given J.

    domain = jc.Heston.domain | dict.fromkeys(
        ["intensity", "variance_jump", "jump_vol"], (0, np.inf)
    )

    def conditions(self):
        return {
            "sigma > 0": self.sigma > 0,
            "jump_slope * variance_jump < 1": self.jump_slope * self.variance_jump < 1,
        }

    def affine_state(self):
        return jnp.array([self.v0])

    def affine_step(self, u, coefficient, start, end):
        w, b, time, mu = 1j * u, coefficient[0], end - start, self.variance_jump

        # The coefficient B(t) of the variance solves Heston's Riccati equation from B(0) = b.
        # It tends to `limit` at the rate d.
        beta = self.kappa - self.rho * self.sigma * w
        d = jnp.sqrt(beta**2 - self.sigma**2 * w * (w - 1))
        limit = (beta - d) / self.sigma**2
        gap = (limit - b) * -jnp.expm1(-d * time) / d
        z = 0.5 * self.sigma**2 * gap
        new_b = limit + (b - limit) * jnp.exp(-d * time) / (1 + z)
        integral_of_b = limit * time - 2 * jnp.log1p(z) / self.sigma**2

        # J enters as E[exp((jump_slope·w + B(t)) J)] = 1/(1 − μ(jump_slope·w + B(t))), whose
        # integral over the period follows from its denominators at B = b and at B = limit.
        first = 1 - mu * (self.jump_slope * w + b)
        last = 1 - mu * (self.jump_slope * w + limit)
        scale = 0.5 * self.sigma**2 * last - mu * d
        integral_of_j = (time - mu * jnp.log1p(scale * gap / first) / scale) / last

        # The last term is the drift that keeps the forward a martingale.
        mean_return = self.normal_jump(1) / (1 - mu * self.jump_slope) - 1
        jumps = self.normal_jump(w) * integral_of_j - time - w * mean_return * time
        return self.kappa * self.theta * integral_of_b + self.intensity * jumps, new_b[None]

    def normal_jump(self, w):
        """E[exp(w·x)] for the part x of a jump in ln F that does not depend on J."""
        return jnp.exp(w * self.jump_mean + 0.5 * (w * self.jump_vol) ** 2)


# A jump takes 10% off the price on average.
MODEL = SVCJ(
    v0=0.007569,
    kappa=3.46,
    theta=0.008,
    sigma=0.14,
    rho=-0.82,
    intensity=0.47,
    variance_jump=0.05,
    jump_mean=np.log(0.9 * 1.019) - 5e-9,
    jump_slope=-0.38,
    jump_vol=1e-4,
)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, strike, contract in [
        ("European call", 100.0, jc.European()),
        ("Forward start, struck at the money in six months", 1.0, jc.ForwardStart(0.5)),
        ("Geometric Asian, fixed monthly", 100.0, jc.Asian(12, geometric=True)),
    ]:
        value = jc.price(MODEL, strike, 1.0, spot=100.0, rate=0.0319, contract=contract)
        print(f"{name}: {value:.7f}")
