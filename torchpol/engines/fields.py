"""What is counted of each block and each trajectory."""

FIXED_POINT = 2**16  # real sums are kept as integers, so that they merge exactly

# The columns of a block's scores, and of a trajectory's counts, which add SINGULAR.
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
)
ERRORS, MODE_ERRORS, BIT_ERRORS, LOST, LOCK, SQUARED_ERROR, INFORMATION, SINGULAR = range(8)
BLOCK_FIELDS = SINGULAR
NEVER = -1
