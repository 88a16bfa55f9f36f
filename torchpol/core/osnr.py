"""OSNR: the power of both polarizations over the noise of both in 0.1 nm."""

import math

REFERENCE_HZ = 12.5e9  # 0.1 nm at 1550 nm


def _bandwidth_db(symbol_rate: float) -> float:
    return 10 * math.log10(symbol_rate / REFERENCE_HZ)


def osnr_from_snr(snr_db: float, symbol_rate: float) -> float:
    # Coarser than the way back, so that an OSNR that was given returns as it was typed.
    return round(snr_db + _bandwidth_db(symbol_rate), 6)


def snr_from_osnr(osnr_db: float, symbol_rate: float) -> float:
    return round(osnr_db - _bandwidth_db(symbol_rate), 8)
