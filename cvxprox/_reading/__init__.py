"""Reads CVXPY expressions and constraints into forms on a tape."""
