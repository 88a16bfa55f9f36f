"""Why a built-in tracker takes no `block` or `delay`."""

PIPELINE_OPTIONS = ("block", "delay")
FRAMES = (
    "each decision needs the update from the symbol before it. A chip would run whole frames side "
    "by side instead, at a frame's latency or more"
)
REASONS = {
    "smoother": FRAMES,
    "beam": FRAMES,
    "blind_beam": FRAMES,
    "pmd_smoother": FRAMES,
    "pmd_hybrid": (
        "its equalizer learns from its tracker's decisions as they are made, and a delay in those "
        "two coupled loops is not modelled. fir_ddlms, fir_cma and fir_rde take a delay"
    ),
    "rls": (
        "after each restart it corrects an error in full, so late corrections overshoot. sw_ls is "
        "the least-squares tracker that can be pipelined"
    ),
}
NO_LOOP = "it is a reference that is told the truth, and has no feedback loop"


def why_not_pipelined(name: str, sees_truth: bool) -> str:
    """A sentence to append to a refusal; empty for a user's tracker."""
    reason = NO_LOOP if sees_truth else REASONS.get(name)
    return f" {name} cannot be pipelined: {reason}." if reason else ""
