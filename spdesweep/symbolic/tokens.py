"""Text to tokens, with the spellings of typography and of other languages made plain."""

import re
import unicodedata
from collections.abc import Container, Iterator

# A regex's \w leaves out combining marks, without which many scripts and names such as ρ̄ cannot be written.
MARKS = "".join(sign for sign in map(chr, range(0x300, 0xABF0)) if unicodedata.category(sign)[0] == "M")
NAME = rf"[^\W\d][\w{MARKS}]*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME}|\*\*|\.[*/^]|[<>=!~]=|\S")
# A raised digit is a power whose exponent is known to end there.
RAISED = "\0"
_TYPOGRAPHY = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "·": "*",
        "⋅": "*",
        "×": "*",
        "≠": "!=",
        "≤": "<=",
        "≥": ">=",
        RAISED: "?",
        "∆": "Δ",
    }
    | {"²": RAISED + "2", "³": RAISED + "3"}
)
_PREFIXES = re.compile(r"(?<![^\W\d])(?:np|numpy|math|jnp)\.(?=[^\W\d])")
LAPLACE = "Δ"
_NABLA_SQUARED = re.compile(r"∇ *(?:²|\^ *2|\*\* *2)")
_HIGH_POWER = re.compile("(.*?)([⁴⁵⁶⁷⁸⁹])")
_SPELLINGS = {"~=": "!=", "**": "^", ".^": "^", ".*": "*", "./": "/"}


def _plain(text: str) -> str:
    return _NABLA_SQUARED.sub(f" {LAPLACE} ", _PREFIXES.sub("", text)).translate(_TYPOGRAPHY)


def tokens_in(text: str, names: Container[str]) -> Iterator[str]:
    for token in _TOKEN.findall(_plain(text)):
        if token not in names and token[0] == LAPLACE and token[1:] not in ("x", "y", "t", "W"):
            yield from (LAPLACE, *tokens_in(token[1:], names))
        elif token not in names and (power := _HIGH_POWER.fullmatch(token)):
            yield from filter(None, (power[1], RAISED, str("⁴⁵⁶⁷⁸⁹".index(power[2]) + 4)))
        else:
            yield _SPELLINGS.get(token, token)


def names_in(text: str) -> Iterator[str]:
    tokens = [*_TOKEN.findall(_plain(text)), *tokens_in(text, {})]
    return (token for token in tokens if re.fullmatch(NAME, token))
