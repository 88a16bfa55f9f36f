"""Errors that are the user's to fix, and the checks that raise them."""

import difflib
import importlib.util
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A setting, array or file that cannot be used. The message names the cause."""


def suggestion(wrong: object, known: Iterable[str]) -> str:
    names = list(known)
    text = str(wrong).lower()
    close = difflib.get_close_matches(text, names, n=1, cutoff=0.7)
    close = close or [name for name in names if name.endswith(f".{text.rpartition('.')[2]}")]
    close = close or sorted((name for name in names if len(text) > 2 and text in name), key=len)
    close = close or difflib.get_close_matches(text, names, n=1, cutoff=0.55)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(names)}."


def check_choice(name: str, value: Any, known: Iterable[str]) -> None:
    names = list(known)
    if value not in names:
        raise InputError(f"{name}={value} is unknown. {suggestion(value, names)}")


def check_number(name: str, value: Any, low: float, high: float, hint: str = "") -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or math.isnan(value) or not low <= value <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}.{hint}")


def check_count(name: str, value: Any, low: int, high: int, hint: str = "") -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not low <= value <= high:
        raise InputError(
            f"{name} must be a whole number from {low:,} to {high:,}, got {value!r}.{hint}"
        )


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # its parent package
        return False


def require_extra(module: str, extra: str) -> None:
    if not is_installed(module):
        raise InputError(
            f'This needs torchpol\'s {extra} extra. In its checkout, run: pip install ".[{extra}]"'
        )


def check_device_name(name: str) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise InputError(f"device={name} is unknown. Use auto, cpu, cuda or cuda:N.")
