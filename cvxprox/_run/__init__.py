"""Runs a solve: options, caches, the driver, multistart and sweeps."""
