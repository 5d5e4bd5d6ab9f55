"""The engine for geometric programs."""
