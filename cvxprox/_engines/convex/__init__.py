"""The default for DCP models."""
