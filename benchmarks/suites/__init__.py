"""One module for each suite, with a function `run(options)` that prints its tables."""

SUITES = {
    "hock_schittkowski": "Hock-Schittkowski problems",
    "power_flow": "AC optimal power flow",
    "networks": "Large power networks",
    "trajectories": "Trajectories",
    "factorizations": "Factorisations and pooling",
    "warm": "Warm re-solves",
    "quadratic": "Convex quadratic programs to high accuracy",
    "convex": "Large convex models",
    "iteration": "One textbook proximal iteration",
    "published": "Proximal iterations with 200 to 2,000 variables",
    "scaling": "Growth with size",
    "circles": "Circle packing",
    "variational": "Variational inequalities",
    "multistart": "Multistart on a process pool",
    "derivatives": "Derivatives of solutions",
    "fits": "Curve fits with standard errors",
    "claims": "Claims on random models",
    "remedies": "What each remedy of the default gains",
    "import_time": "Import time",
}
