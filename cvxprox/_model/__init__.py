"""A compiled problem, minimise f(z) subject to h(z) in -K, and its points."""
