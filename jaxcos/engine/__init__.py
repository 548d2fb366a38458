"""What runs a method: grouping by maturity, tiles, derivative rules, devices and programs."""
