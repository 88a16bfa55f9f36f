"""Output that any encoding can hold."""

import codecs
import io
import sys

SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
SPELLINGS = {
    "±": "+/-", "×": "x", "·": "*", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "≈": "~",
    "†": "+", "‡": "++", "µ": "u", "μ": "mu", "ν": "nu", "ρ": "rho", "σ": "sigma", "Δ": "Delta",
}  # fmt: skip


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    """Writes what the output's encoding lacks in ASCII, or else as an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name that was no text
        return bytes([ord(character) - 0xDC00]), error.start + 1
    if character in SUPERSCRIPTS:  # "10⁴" must not become "104"
        is_first = error.object[error.start - 1 : error.start] not in [*SUPERSCRIPTS]
        return "^" * is_first + "-0123456789"[SUPERSCRIPTS.index(character)], error.start + 1
    plain = SPELLINGS.get(character, character)
    escaped = character.encode("ascii", "backslashreplace").decode()
    return plain if plain.isascii() else escaped, error.start + 1


def survive_any_encoding() -> None:
    """Redirected output is cp1252 on Windows, and ASCII in some batch jobs."""
    codecs.register_error("torchpol", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torchpol")
