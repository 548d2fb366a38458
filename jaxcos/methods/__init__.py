"""From a model, maturities and log-strikes to values on a unit forward."""
