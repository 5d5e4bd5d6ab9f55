"""The default for variational inequalities."""
