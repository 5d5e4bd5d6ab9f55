"""Derivatives of a solution, from the optimality conditions on the face of its active rows."""
