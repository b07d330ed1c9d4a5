"""The thresholds of the search for the mode of the random effects, which both back ends share."""

TOLERANCE = 1e-14
"""On g' inv(G) g, the squared distance to the mode in standard deviations."""
FINE = 1e-17
"""For steps with an old factor. Newton's steps end far inside the tolerance, and the outer search counts on it."""
NEAR = 1e-8
"""Within this, a Newton step that does not shrink the distance is lost in rounding, and the mode counts as found."""
CLOSE = 1e-3
"""Within this, Newton's method needs a few more steps, unless rounding hides the mode altogether."""
SUFFICIENT_DECREASE = 1e-4
"""The share of its promised decrease that a step must achieve."""
MOST_STEPS = 300
MOST_CLOSE_REJECTIONS = 10
"""More rejected steps than this within `CLOSE` mean that rounding hides the mode."""
MOST_SADDLES = 2
MOST_CHEAP_STEPS = 25
"""With one old factor, after which a new one is likely to be cheaper."""
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-12, 1e12
"""In multiples of G's diagonal. Outside the last two, one or the other of G and the damping is lost in rounding."""
SLIGHT_DAMPING = 1e-3
"""After a step with no more than this, the next is tried with none."""
