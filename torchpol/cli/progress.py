"""The one progress bar, and the observer that feeds it and the dashboard."""

import sys
import threading

from tqdm import tqdm

from torchpol.report.dashboard import Dashboard
from torchpol.runs.ledger import Ledger
from torchpol.runs.runner import Observer

BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"


class Monitor(Observer):
    def __init__(self, name: str, points: int, dashboard: Dashboard) -> None:
        self._dashboard, self._points, self._finished = dashboard, points, 0
        self._lock, self._reserved = threading.Lock(), 0.0
        interval = 0.5 if sys.stderr.isatty() else 15
        self._bar = tqdm(
            desc=name, total=1, bar_format=BAR, mininterval=interval, maxinterval=30, miniters=0,
            smoothing=0, dynamic_ncols=True,
        )  # fmt: skip

    def reserve(self, work: float) -> None:
        """Keeps room in the bar for points that are yet to be added."""
        self.planned(work - self._reserved)
        self._reserved = work

    def add_points(self, count: int, work: float) -> None:
        """Their work will be planned, and so leaves the reserve."""
        self._points += count
        self.reserve(max(self._reserved - work, 0))

    def planned(self, work: float) -> None:
        with self._lock:
            self._bar.total = max(self._bar.total + work, self._bar.n + 1)

    def worked(self, work: float) -> None:
        with self._lock:
            if not self._bar.n:
                self._bar.unpause()  # compiling says nothing about the time left
            self._bar.update(min(work, self._bar.total - self._bar.n))

    def counted(self, ledger: Ledger) -> None:
        self._dashboard.update(ledger)

    def finished(self, ledger: Ledger) -> None:
        self._dashboard.finish(ledger)
        with self._lock:
            self._finished += 1
            self._bar.set_postfix_str(f"{self._finished}/{self._points} points", refresh=False)

    def close(self) -> None:
        if self._finished == self._points:
            self._bar.n = self._bar.total
        self._bar.close()
