"""Stabilised SQP: active-set steps of the proximal method of multipliers."""
