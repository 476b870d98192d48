"""Measures this driver beside its peers, on simulated lines. Run it with `nox -s bench`."""
