"""What an interval leaves out, in the words that tables and figures put beside it."""

import math
from collections.abc import Iterable

from torchpol.results.rows import Row

FALSE_LOCK_MARK = "*"
UNCOUNTED_NOTE = (
    "ser_locked is left empty where an earlier release stored trajectories that lost some blocks, "
    "without counting the errors in those. A run into a new folder gives it"
)


def may_hide_false_locks(row: Row) -> bool:
    return row["ser_false_lock_bound"] is not None


def false_lock_note(rows: Iterable[Row]) -> list[str]:
    """Nothing if every interval allows for false locks."""
    added = [r["ser_false_lock_bound"] - r["ser"] for r in rows if may_hide_false_locks(r)]
    text = "the interval leaves out false locks too rare to be in the sample, which could add up to"
    return [f"{FALSE_LOCK_MARK} {text} {max(added):.1e} to SER"] if added else []


def lacks_locked_counts(row: Row) -> bool:
    return math.isnan(row["ser_locked"]) and row["lost_share"] < 1
