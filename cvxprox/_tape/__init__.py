"""Linear forms and nonlinear operations, with their values and sparse derivatives."""
