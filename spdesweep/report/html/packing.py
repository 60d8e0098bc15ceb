"""Arrays as the page holds them: compressed, and with numbers already rounded to the digits that it shows."""

import base64
import gzip
from typing import Any

import numpy as np

_DIGITS = 5
_MOST_DIGITS = 9
# In place of an exponent. The mantissa then has the sign of an infinity, or is 0 for NaN.
_NOT_FINITE = 9999
_UPPER_BITS = 20


def _compressed(words: np.ndarray) -> str:
    """Compress 32-bit words as differences, a byte of each at a time."""
    by_byte = np.diff(words, prepend=np.uint32(0)).view("u1").reshape(-1, 4).T
    return base64.b64encode(gzip.compress(by_byte.tobytes(), compresslevel=4, mtime=0)).decode()


def packed_integers(values: Any) -> str:
    return _compressed(np.asarray(values).astype("<i4").ravel().view("<u4"))


def packed_curve(values: Any, bits: int = _UPPER_BITS) -> str:
    """Keep the upper half of each double, cut to these bits of mantissa. It is drawn, and never printed."""
    upper = np.ascontiguousarray(values, "<f8").ravel().view("<u4")[1::2]
    return _compressed(upper >> (_UPPER_BITS - bits) << (_UPPER_BITS - bits))


def packed_words(values: np.ndarray) -> dict[str, Any]:
    known: dict[Any, int] = {}
    codes = [known.setdefault(word, len(known)) for word in values.ravel().tolist()]
    return {"words": list(known), "codes": packed_integers(codes)}


@np.errstate(all="ignore")
def _last_digit(values: np.ndarray, digits: int) -> np.ndarray:
    """Return the exponent of the last of so many digits, and −inf where there is none."""
    return np.nan_to_num(
        np.floor(np.log10(abs(values))) - (digits - 1), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
    )


@np.errstate(all="ignore")
def decimals(values: np.ndarray, errors: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Round to mantissa·10^exponent: at the second digit of an error, or else to five digits.

    A value near 1 keeps three digits of its distance from 1, on which a test may turn.

    >>> values, errors = np.array([1.23456, 0.9999876, 98765.4]), np.array([0.012, 0, 456])
    >>> [part.tolist() for part in decimals(values, errors)]
    [[1235, 9999876, 9877], [-3, -7, 1]]
    """
    exponents = _last_digit(values, _DIGITS)
    exponents = np.minimum(exponents, np.where(values == 1, np.inf, _last_digit(values - 1, 3)))
    if errors is not None:
        exponents = np.where(np.isfinite(own := _last_digit(errors, 2)), own, exponents)
    exponents = np.maximum(exponents, _last_digit(values, _MOST_DIGITS))
    exponents = np.where(np.isfinite(exponents), np.clip(exponents, -307, 307), 0)
    mantissas = np.where(
        np.isfinite(values), np.rint(values / 10.0**exponents), np.nan_to_num(np.sign(values))
    )
    return mantissas.astype(np.int64), np.where(np.isfinite(values), exponents, _NOT_FINITE).astype(np.int64)


def packed_number(values: np.ndarray, errors: np.ndarray | None = None) -> list[str]:
    is_count = values.dtype.kind == "i" and abs(values).max() < 2**31
    return list(map(packed_integers, (values, 0 * values) if is_count else decimals(values * 1.0, errors)))
