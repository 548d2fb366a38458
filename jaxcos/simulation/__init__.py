"""Monte Carlo paths of the spot, which `api.py` draws from the independent sources of a model."""
