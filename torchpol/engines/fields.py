"""What is counted of each block and each trajectory."""

FIXED_POINT = 2**16  # real sums are kept as integers, so that they merge exactly

# The columns of a block's scores, and of a trajectory's counts, which add those from SINGULAR on.
# With `timeline`, the errors in each time bin follow.
FIELDS = (
    "errors",
    "mode_errors",
    "bit_errors",
    "lost_blocks",
    "lock_time",
    "squared_error",
    "information",
    "singular_windows",
    "errors_in_lost_blocks",
    "symbols_in_lost_blocks",
)
ERRORS, MODE_ERRORS, BIT_ERRORS, LOST, LOCK, SQUARED_ERROR, INFORMATION, SINGULAR = range(8)
LOST_ERRORS, LOST_SYMBOLS = range(8, 10)
BLOCK_FIELDS = SINGULAR
NEVER = -1
NOT_COUNTED = -1  # by the release that stored the trajectory
