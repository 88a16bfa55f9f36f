"""Real additions and multiplications per symbol, for two modes, as the kernels are written.

A division or a root counts as one; comparisons and rounding count as none.
"""

from torchpol.trackers.spec import TrackerSpec

EQUALIZE = 28  # W·x
DECIDE = 16  # scale four axes to the grid and back
CORRELATE = 32  # X·Ŝ† += x·d†
GRAM = 16  # Ŝ·Ŝ† += d·d†
POLAR_FACTOR = 60
INVERT_FIT = 96  # (X·Ŝ†·(Ŝ·Ŝ†)⁻¹)⁻¹

# Per symbol of a window, and per window.
SLIDING = {
    "sw_kabsch": (EQUALIZE + DECIDE + CORRELATE, POLAR_FACTOR),
    "dd_kabsch": (EQUALIZE + DECIDE + CORRELATE, POLAR_FACTOR),
    "sw_ls": (EQUALIZE + DECIDE + CORRELATE + GRAM, INVERT_FIT),
}
UPDATE = {"ddlms": 40, "ls_ddlms": 40, "mcma": 48, "dd_czegledi": 162, "ls_dd_czegledi": 162}


def operations_per_symbol(spec: TrackerSpec) -> float | None:
    if spec.algorithm in SLIDING:
        per_symbol, per_window = SLIDING[spec.algorithm]
        return (spec.options["window"] * per_symbol + per_window) / spec.options["stride"]
    return EQUALIZE + DECIDE + UPDATE[spec.algorithm] if spec.algorithm in UPDATE else None
