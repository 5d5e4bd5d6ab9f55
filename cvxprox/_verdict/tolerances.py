"""Every tolerance on which a status depends, beside the user's `tol`. All are relative."""

INACCURATE = 1e-5  # the residuals of an `optimal_inaccurate` point
EPSILON = 1e-16  # the rounding error of one operation
PRECISION = 2e-15  # the backward error of each term at a point that passes
ROUNDING = 1e-14  # that of a sum, against the sizes of its terms
NOISIEST = 5e-6  # of the gradient; more "rounding" than this is a pole or a runaway multiplier
CANCELLED = 1e-3  # the weight, in a scale, of terms that may cancel each other
FAINTEST = 1e-8  # the least share of a model's largest scale that another of its scales may be
BETTER = 1e-9  # by which two solves of one minimiser may differ

CERTAIN = 1e-6  # the error that a certificate may have, against what it shows
FAKED = 1e-12  # what a certificate shows, against its terms, that rounding could produce
TILTED = 1e-6  # the same in a curved cone, where a tilt of y costs only its square
UNCANCELLED = 0.1  # the share of a term that is left when nothing cancels it
DIVERGED = 1e12  # growth of the iterates, against the start, that is taken for infinity
