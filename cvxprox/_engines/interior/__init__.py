"""The interior form of the proximal method of multipliers, for large smooth models."""
