"""The entry point. It imports little until it knows what is asked."""

import argparse
import errno
import importlib
import logging
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from torchpol import __version__
from torchpol.cli.encoding import survive_any_encoding
from torchpol.cli.locations import group_options
from torchpol.core.errors import InputError, suggestion
from torchpol.trackers.catalog import CATALOG

COMMANDS = {
    "track": "FILE: run trackers on your own recording",
    "report": "FOLDER...: redraw a run's figures and report, or overlay several runs",
    "replay": "FOLDER: regenerate and show one trajectory of a run, by default its worst",
    "status": "FOLDER: show the progress of a sweep",
    "bench": "verify the engines on this machine, and time them",
}
USAGE = """\
usage: python -m torchpol [-m] [+experiment=NAME] [key=value ...]
       python -m torchpol COMMAND [--help]

examples:
  python -m torchpol +experiment=pdl_sweep scale=smoke
  python -m torchpol channel.drift=3.57e-5 channel.mean_pdl_db=3 'snr_db=[18,20]' \\
      'trackers=[sw_ls,smoother,known_ml]' trajectories=256 out=runs/a
  python -m torchpol -m channel.drift=1e-6,1e-5 channel.segment_pdl_db=0.25,0.7
  python -m torchpol 'trackers=[sw_ls,{_target_:my_module.MyTracker}]'
"""
OPTIONS = {
    "-m, --multirun": "sweep over values that commas separate",
    "--cfg job": "print every key with its value, and stop",
    "--config-dir DIR": "also look for experiments in DIR/experiment",
    "scale=": "smoke, quick, gpu or paper: 16, 64, 4096 or 100000 trajectories",
    "device=, engine=": "auto, cpu, cuda or cuda:N; auto, torch or fused",
    "precision=0.05": "stop each row at ±5%, with trajectories as the cap",
    "out=FOLDER": "where results go; the same folder again resumes or extends them",
    "dry_run=true": "print size, memory and an estimate of the time, and stop",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def help_text() -> str:
    experiments = {
        name: path.read_text(encoding="utf-8").splitlines()[1].removeprefix("# ")
        for name, path in group_options("experiment", []).items()
    }
    trackers = {name: entry.summary for name, entry in CATALOG.items()}
    sections = {"commands": COMMANDS, "experiments": experiments, "trackers": trackers}
    lines = [USAGE]
    for title, entries in (sections | {"options": OPTIONS}).items():
        lines += [f"{title}:", *(f"  {name:18}{text}" for name, text in entries.items()), ""]
    return "\n".join(lines).rstrip()


def _simulate(arguments: Sequence[str]) -> int:
    parser = Parser(prog="python -m torchpol", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job"])
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=Path, action="append", default=[])
    options = parser.parse_intermixed_args(arguments)
    if word := next(
        (each for each in options.overrides if "=" not in each and "~" not in each), None
    ):
        experiments = (f"+experiment={name}" for name in group_options("experiment", []))
        advice = suggestion(word, [*COMMANDS, *experiments])
        raise InputError(f"{word} is neither a command nor key=value. {advice}")

    from torchpol.cli.compose import compose_sweep
    from torchpol.cli.entries import tracker_entries
    from torchpol.cli.settings import check_run, link_settings, snrs_of

    sweep = compose_sweep(options.overrides, options.multirun, options.config_dir)
    for config in sweep.configs:
        for check in (check_run, link_settings, snrs_of, tracker_entries):
            check(config)
    if options.cfg:
        print(sweep.as_yaml(), end="")
        return 0

    from torchpol.cli.run import run_sweep

    kept = [each for each in arguments if not re.match(r"\+*out=", each)]
    return run_sweep(sweep, ["python", "-m", "torchpol", *kept])


def _as_options(arguments: Sequence[str], parser: Parser) -> Iterator[str]:
    """Lets commands take out=FOLDER and trackers=[a,b], as a sweep does."""
    for argument in arguments:
        key, is_pair, value = argument.partition("=")
        option = f"--{key.replace('_', '-')}"
        if not is_pair or f"[{option} " not in parser.format_usage() or Path(argument).exists():
            yield argument
        elif key != "out" and value.startswith("[") and value.endswith("]"):
            yield from (option, *(each.strip() for each in value[1:-1].split(",")))
        else:
            yield f"{option}={value}"


def _dispatch(arguments: Sequence[str]) -> int:
    if arguments and arguments[0] in COMMANDS:
        name = arguments[0]
        parser = Parser(
            f"python -m torchpol {name}", description=COMMANDS[name], allow_abbrev=False
        )
        command = importlib.import_module(f"torchpol.cli.{name}")
        command.add_arguments(parser)
        return command.run(parser.parse_args(list(_as_options(arguments[1:], parser))))
    if not arguments or {"-h", "--help", "help"} & set(arguments):
        print(help_text())
    elif "--version" in arguments:
        print(__version__)
    else:
        return _simulate(arguments)
    return 0


def main(arguments: Sequence[str]) -> int:
    survive_any_encoding()
    logging.basicConfig(format="%(message)s")
    try:
        return _dispatch(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 1
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " What was stored is safe: make room, and rerun with the same out." * is_full
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}.{advice}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
