"""What decides whether a solution has a derivative. All are relative."""

WEAK = 1e-8  # a row whose slack and multiplier are both below this is weakly active
SINGULAR = 1e-13  # an eigenvalue of the scaled conditions below this is zero
CONSISTENT = 1e-6  # the share of a change that may be left unexplained
POLISHED = 1e-13  # residuals of the conditions that no Newton step would improve
NEGLIGIBLE_STEP = 1e-10  # a Newton step that would not change the derivatives
DIFFERENCE = 6e-6  # the step of a central difference, the cube root of the rounding error
