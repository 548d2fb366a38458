"""The tables and figures of Le Floc'h (2020), arXiv:2005.13248. Writes paper.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcos as jc

jax.config.update("jax_enable_x64", True)

model, two_days = jc.Heston(v0=0.1, kappa=1.0, theta=0.1, sigma=1.0, rho=-0.9), 2 / 365
print("Table 1: where the range ends\n  L       b   strike at b   at b/2")
for level in (12, 16, 24):
    _, b = jc.truncation_range(model, two_days, level, fourth_cumulant=False)
    print(f"{level:3}  {b:.4f}  {np.exp(b):12.2f} {np.exp(b / 2):8.2f}")

challenging = jc.Heston(v0=0.0225, kappa=0.1, theta=0.01, sigma=2.0, rho=0.5)
strikes = np.array([0.25, 0.5, 1.0, 2.0, 4.0])
print("\nTable 2: one year, out of the money, notional 1,000,000")
print(f"{'strike':12}" + "".join(f"{strike:14.0%}" for strike in strikes))
for method in (jc.LordKahl(), jc.ClassicCOS(16384), jc.COS(16384), jc.AdaptiveCOS()):
    values = jc.price(challenging, strikes, 1.0, forward=1.0, call=strikes >= 1, method=method)
    print(f"{type(method).__name__:12}" + "".join(f"{1e6 * value:14.5f}" for value in values))

figure, ((by_level, by_formula), (low, high)) = plt.subplots(
    2, 2, figsize=(11, 8), layout="constrained"
)


def plot_error(axes, strikes, method, label):
    found, true = (
        jc.price(model, strikes, two_days, forward=1.0, method=m) for m in (method, jc.LordKahl())
    )
    axes.semilogy(strikes, np.maximum(abs(found - true), 1e-18), label=label)
    axes.set(xlabel="strike", ylabel="absolute error")


for level in (12, 16, 24):
    plot_error(by_level, np.linspace(1, 1.8, 161), jc.ClassicCOS(256, level, False), f"L = {level}")
by_level.set_title("Classic formula, two days")
for label, formula in (("classic", jc.ClassicCOS), ("improved", jc.COS)):
    plot_error(by_formula, np.linspace(1, 1.32, 161), formula(256, 12, False), label)
by_formula.set_title("Both formulas, L = 12")

# A cosine series mirrors the payoff at the ends of its range. The classic formula shifts that
# range with the strike, and the improved one does not.
forward, strike = 2016.0, 4000.0
a, b = map(float, jc.truncation_range(jc.Black(0.55), 1.0, L=6))
for axes, y, side in (
    (low, np.linspace(a - 8, a + 1, 600), "below"),
    (high, np.linspace(b - 1, b + 12, 600), "above"),
):
    for label, shift in (("classic", np.log(strike / forward)), ("improved", 0.0)):
        mirrored = b + shift - abs((y - a - shift) % (2 * (b - a)) - (b - a))
        true, series = (np.maximum(strike - forward * np.exp(x), 0) for x in (y, mirrored))
        axes.plot(y, true - series, label=label)
    axes.set(xlabel="ln(F_T / F)", ylabel="payoff − its cosine series")
    axes.set_title(f"Put struck at {strike:.0f} on {forward:.0f}, {side} the range")

for axes in figure.axes:
    axes.legend()
figure.savefig("paper.png", dpi=120)
