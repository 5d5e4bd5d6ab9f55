"""How sure the values of a fit are."""
