"""The convex subproblem of one step: a quadratic objective over linearised rows and exact cones."""
