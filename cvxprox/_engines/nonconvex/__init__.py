"""The default for nonconvex models: starts, restarts and second-order tests."""
