"""Continuous barriers by formulas that share no code with jaxcos."""

import numpy as np
from scipy.special import comb, ndtr


def black_knock_out(spot, strike, maturity, rate, dividend, sigma, lower, upper, call):
    """By the method of images. A level that is None is far away, and then few images count."""
    deviation, slope = sigma * np.sqrt(maturity), (rate - dividend) / sigma**2 - 0.5
    far = 12 * deviation + abs(slope) * deviation**2
    low = -far if lower is None else np.log(lower / spot)
    high = far if upper is None else np.log(upper / spot)
    kink = np.clip(np.log(strike / spot), low, high)
    start, end = (kink, high) if call else (low, kink)

    def moment(power, image):
        """∫ e^(power × x) over the paying range, under a normal density around `image`."""
        a, b = ((x - image) / deviation - power * deviation for x in (start, end))
        mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
        with np.errstate(divide="ignore"):
            return np.exp(power * image + (power * deviation) ** 2 / 2 + np.log(mass)).sum()

    shifts = 2 * (high - low) * np.arange(-40, 41)
    asset, cash = (moment(p, shifts) - moment(p, shifts + 2 * low) for p in (slope + 1, slope))
    scale = np.exp(-rate * maturity - (slope * deviation) ** 2 / 2)
    return (1 if call else -1) * scale * (spot * asset - strike * cash)


def kou_one_touch(model, spot, upper, maturity, rate, dividend):
    """1 at the time that `upper` is reached, from the Laplace transform of Kou and Wang (2003)."""
    sigma, intensity, p, up, down = vars(model).values()
    mean_jump = p * up / (up - 1) + (1 - p) * down / (down + 1) - 1
    drift, distance = rate - dividend - sigma**2 / 2 - intensity * mean_jump, np.log(upper / spot)
    x = np.polynomial.Polynomial([0, 1])

    def transform(s):
        diffusion = drift * x + sigma**2 / 2 * x**2 - intensity - s - rate
        jumps = intensity * (p * up * (down + x) + (1 - p) * down * (up - x))
        roots = (diffusion * (up - x) * (down + x) + jumps).roots()
        first, second = roots[roots.real > 0]
        weight = (up - first) / up * second / (second - first)
        return (weight * np.exp(-distance * first) + (1 - weight) * np.exp(-distance * second)) / s

    # Abate and Whitt's inversion, with Euler's summation. Its error is about e^−24.
    k = np.arange(50)
    terms = [transform((12 + 1j * np.pi * i) / maturity).real for i in k] * (-1.0) ** k
    sums = np.exp(12) / maturity * (np.cumsum(terms) - terms[0] / 2)
    return sums[-16:] @ comb(15, np.arange(16)) / 2**15
