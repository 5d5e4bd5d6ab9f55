"""Seeded models over all of CVXPY's atoms, attributes and cones, and a judge of answers to them."""
