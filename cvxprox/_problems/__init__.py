"""Problems that are no `cp.Problem`: variational inequalities, games and resolvents."""
