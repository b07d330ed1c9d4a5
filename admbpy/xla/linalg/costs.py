"""The cost model that chooses between factorisations. Every constant to tune is here.

A cost is the rough number of nanoseconds that one CPU core needs for a factorisation, a solve and a selected
inverse. Only ratios matter, and no constant affects anything but speed.
"""

# Blocks and bands up to these sizes use plain array arithmetic, which XLA fuses; wider ones use LAPACK.
NARROW_BLOCK = 16
NARROW_BAND = 32
NARROW_BATCH = 100  # with fewer narrow fronts than this, LAPACK compiles sooner and is as fast

DENSE_FLOP = 0.06  # in LAPACK or a matrix product
VECTOR_FLOP = 0.25  # in elementwise arithmetic across many blocks
SCALAR_FLOP = 0.6  # in the body of a fused loop
MOVE = 1.5  # gathering or copying one number
FUSED_STEP = 25.0  # one row of a narrow band
LOOP_STEP = 20_000.0  # one step of a loop that calls LAPACK, whose operations are dispatched one by one
FRONT_CALLS = 4_000.0  # the library calls on one dense matrix of a batch

# Compile time, spread over the evaluations of a few fits.
FUSED_STAGE = 10_000.0
LAPACK_STAGE = 40_000.0
LEVEL_STAGE = 1_500_000.0  # one level of a nested dissection

# Nested dissection is not tried where something else costs less than this for each variable.
DISSECTION_PER_VARIABLE = 500.0
# Dissection stops at domains of this size, and makes one level of up to this many successive cuts.
SMALLEST_DOMAIN = 40
CUTS_PER_LEVEL = 3
# Variables count as an array's cells if no entry joins two that are further apart than this along an axis.
LATTICE_RADIUS = 3
# METIS keeps the best of this many cuts. A level is padded to its worst front, so one poor cut is dear.
BISECTION_TRIALS = 4
# Without METIS, each pair of this many far-apart vertices gives one cut to try.
BISECTION_SOURCES = 6
# How many sets of dense rows are tried, and how far the number of neighbours must fall after each.
BORDER_TRIALS = 3
BORDER_GAP = 1.5


def front_flops(pivots: int, boundary: int) -> float:
    """Operations to eliminate `pivots` variables that are coupled to `boundary` others."""
    return 4 * pivots**3 / 3 + 2 * pivots**2 * boundary + 2.0 * pivots * boundary**2


def front_cost(pivots: int, boundary: int) -> float:
    inverse_flops = 2.0 * pivots**3 + 4 * pivots**2 * boundary + 2 * pivots * boundary**2
    moves = 4 * pivots * (pivots + boundary)
    return FRONT_CALLS + DENSE_FLOP * (front_flops(pivots, boundary) + inverse_flops) + MOVE * moves
