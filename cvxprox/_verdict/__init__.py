"""What may be said of a point: residuals, certificates and caveats."""
