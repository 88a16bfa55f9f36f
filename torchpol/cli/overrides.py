"""Reads Hydra's key=value grammar, and puts its errors into plain words."""

import itertools
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.errors import HydraException

from torchpol.core.errors import InputError

MAX_POINTS = 10_000
HOW_TO_SWEEP = "Sweep over a,b,c or range(start,stop,step)"


def _cause(argument: str, message: str) -> str:
    """Hydra's messages speak of its grammar's tokens and of Python's types."""
    if function := re.search(r"Unknown function '(\w+)'", message):
        return f"there is no function {function[1]}. {HOW_TO_SWEEP}"
    if call := re.search(r"while evaluating '(\w+)\(", message):
        return f"{call[1]}() cannot take these values. {HOW_TO_SWEEP}"
    if any(argument.count(left) != argument.count(right) for left, right in ("[]", "{}", "()")):
        cause = "its brackets do not match"
    elif argument.count("'") % 2 or argument.count('"') % 2:
        cause = "a quote is not closed"
    elif re.search(r"[=,\[]\s*,|,\s*($|[\]})])", argument):
        cause = "a value is missing beside a comma"
    elif token := re.search(r"(?:error at:|input) '(.+?)'(?: expecting|$)", message, re.MULTILINE):
        cause = "it ends too early" if "<EOF>" in token[1] else f"{token[1]} is unexpected there"
    else:
        cause = "its form is unknown"
    return f"{cause}. Write key=value, as in snr_db=18 or 'trackers=[sw_ls,known_ml]'"


def parse(argument: str) -> Override:
    try:
        return OverridesParser.create().parse_override(argument)
    except (HydraException, RecursionError) as error:
        raise InputError(f"Cannot read {argument}: {_cause(argument, str(error))}.") from error


def values_of(override: Override) -> list[Any]:
    if not override.is_sweep_override():
        return [override.value()]
    line = override.input_line
    if not override.is_discrete_sweep() or override.value_type == ValueType.GLOB_CHOICE_SWEEP:
        raise InputError(f"{line} does not list its values. {HOW_TO_SWEEP}.")
    try:
        texts = list(itertools.islice(override.sweep_string_iterator(), MAX_POINTS + 1))
    except (HydraException, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{line}: a range needs finite numbers, and a step other than 0."
        ) from error
    if not texts:
        raise InputError(f"{line} has no values: a range ends before its stop.")
    if len(texts) > MAX_POINTS:
        raise InputError(f"{line} has more than {MAX_POINTS:,} values.")
    return [parse(f"{override.key_or_group}={text}").value() for text in texts]
