"""The default for DQCP models."""
