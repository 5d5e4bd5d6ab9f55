"""Models with thousands of variables, and peers that run on cvxprox's own derivatives."""
