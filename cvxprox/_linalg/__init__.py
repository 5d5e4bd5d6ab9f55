"""Sparse matrices, their factorisations, and scalar equations."""
