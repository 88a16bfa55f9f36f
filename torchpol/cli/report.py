"""`python -m torchpol report`."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, help="default: one run's own folder, or a new one")


def run(options: Namespace) -> int:
    from torchpol.cli.folders import check_nothing_is_overwritten, new_folder
    from torchpol.report.run_report import closing_text, overlay, write_report
    from torchpol.results.loading import load_results
    from torchpol.runs.store import Store

    runs = {folder.resolve(): load_results(Store.existing(folder)) for folder in options.folders}
    if len(runs) == 1:
        loaded, folder = next(iter(runs.values())), options.out or options.folders[0]
    else:
        shared = os.path.commonpath([path.parent for path in runs])
        loaded = overlay({str(path.relative_to(shared)): each for path, each in runs.items()})
        folder = options.out or new_folder("overlay")
    if [folder.resolve()] != list(runs):
        check_nothing_is_overwritten(folder)
    write_report(loaded, folder)
    print(*filter(None, [closing_text(loaded), loaded.shortfall]), sep="\n\n")
    print(f"\nReport: {folder / 'report.html'}")
    return 0
