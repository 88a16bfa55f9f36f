"""The progress bar of `track`, which starts again at each stage."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from torchpol.receiver.chain import Watch
from torchpol.receiver.frontend import Progress

BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


@contextmanager
def stage_bar(is_shown: bool) -> Iterator[Watch]:
    interval = 0.2 if sys.stderr.isatty() else 2
    with tqdm(
        total=1, bar_format=BAR, mininterval=interval, miniters=0, leave=False, disable=not is_shown
    ) as bar:

        def advance(share: float) -> None:
            bar.update(min(share, 1 - bar.n))

        def watch(stage: str) -> Progress:
            bar.set_description_str(stage, refresh=False)
            bar.reset()
            return advance

        yield watch
