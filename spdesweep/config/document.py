"""Config text as plain data that remembers its lines.

Every scalar stays text until the schema says what it is: YAML's own guesses make `1e-3` a string, `no`
a boolean and `010` eight.
"""

import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from spdesweep.errors import ConfigError

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000
MAX_DEPTH = 20
_MAX_BYTES_WITH_TABLES = 500_000_000
_PACKED_TABLE = re.compile(rb'\btable"?: "?[A-Za-z0-9+/=]*')
_GREEK = str.maketrans({"θ": "theta", "ϑ": "theta", "σ": "sigma", "δ": "d", "∆": "d"})

_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|//.*|/\*(?s:.*?)(?:\*/|\Z)')
_SYNTAX_HINT = "Check brackets and indentation (spaces, not tabs), start comments with #, or quote the value"

KeyPath = tuple[str | int, ...]


class ConfigFault(ValueError):
    """Something wrong at a place, counted from wherever the fault is caught."""

    def __init__(self, message: str, *place: str | int) -> None:
        # A \u escape in JSON can leave half a character, which cannot be printed.
        super().__init__(message.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
        self.place: KeyPath = place


@contextmanager
def inside(*place: str | int) -> Iterator[None]:
    try:
        yield
    except ConfigFault as fault:
        raise ConfigFault(str(fault), *place, *fault.place) from None


def normal_name(name: object) -> str:
    """Spell a key or a choice in its standard form.

    >>> normal_name(" Theta-IMEX")
    'theta_imex'
    >>> normal_name("Δt"), normal_name("θ")
    ('dt', 'theta')
    """
    return re.sub(r"[-–\s]", "_", str(name).strip().lower()).translate(_GREEK)


def comma_fix(text: str) -> str:
    """Say how to write a number that was typed with a comma.

    >>> comma_fix("0,5"), comma_fix("10,000")
    ('Write 0.5 for a decimal', 'Write 10000 without separators, and decimals with a point')
    """
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", text):
        return f"Write {text.replace(',', '')} without separators, and decimals with a point"
    return f"Write {text.replace(',', '.')} for a decimal"


@dataclass(frozen=True)
class Document:
    data: Any
    source: str = ""
    lines: dict[KeyPath, int] = field(default_factory=dict)
    # Files that the config names are found from here.
    folder: Path = Path()

    def error(self, place: KeyPath, message: str) -> ConfigError:
        """Name the place as the user wrote it, which may be one value where the schema has a list."""
        data = self.data
        shown = ""
        found: KeyPath = ()
        for part in place:
            if isinstance(part, int):
                if isinstance(data, list) and part < len(data):
                    data = data[part]
                    found = (*found, part)
                    shown = f"{shown}[{part}]"
                continue
            keys = list(data) if isinstance(data, Mapping) else []
            key = (
                part if part in keys else next((k for k in keys if normal_name(k) == normal_name(part)), None)
            )
            data, found = (None, found) if key is None else (data[key], (*found, key))
            shown += f".{part}"
        where = f"{self.source}:{self.lines.get(found, 1)}" if self.lines else self.source
        return ConfigError(": ".join(part for part in (where, shown.lstrip("."), message) if part))


def decoded(content: bytes) -> str:
    """Read Unicode text. The rule that JSON has for its encodings serves any text that starts in ASCII."""
    return content.decode(json.detect_encoding(content))


def read_document(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
            if _PACKED_TABLE.search(content):
                content += file.read(_MAX_BYTES_WITH_TABLES)
        if len(content) > MAX_BYTES >= len(_PACKED_TABLE.sub(b"", content)):
            # A resolved config, which YAML would take long to read.
            with suppress(ValueError, RecursionError):
                return Document(json.loads(content), str(path), folder=path.parent)
        if len(content) > MAX_BYTES:
            raise ConfigError(
                f"{path}: larger than the limit of {MAX_BYTES:,} bytes. Use ranges for long axes."
            )
        return replace(parse_document(decoded(content), str(path)), folder=path.parent)
    except OSError as error:
        raise ConfigError(
            f"{path}: {error.strerror}. Name a config file; `spdesweep init` writes one."
        ) from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path}: is no Unicode text. Save it as UTF-8.") from None


def _without_json_comments(text: str) -> str:
    """Blank the // and /* */ comments of a JSON file. All else keeps its line, and YAML stays as it is."""
    rest = _STRING_OR_COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)
    return rest if re.match(r'\s*{\s*"', rest) else text


def parse_document(text: str, source: str) -> Document:
    text = re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
    text = unicodedata.normalize("NFC", text)
    text = _without_json_comments(text)
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON may be indented with tabs, and YAML may not.
    else:
        text = re.sub(r"(?m)(?<=\S)[ \t]*\t|^[ \t]+$", " ", text)
    try:
        _refuse_deep_nesting(text)
        roots = [root for root in yaml.compose_all(text, yaml.SafeLoader) if root.value != ""]
        if len(roots) > 1:
            raise _problem_at(roots[1], 'a second document. Remove the "---" and list all sweeps together')
        lines: dict[KeyPath, int] = {(): 1}
        return Document(_plain(roots[0], (), lines) if roots else None, source, lines)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "" if error.note else f". {_SYNTAX_HINT}"
        raise ConfigError(f"{source}:{line}: {error.problem}{hint}.") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{source}:{line}: holds a control character. Save it as plain text.") from None
    except (ValueError, OverflowError) as error:
        raise ConfigError(f"{source}: an escape in double quotes is invalid ({error}). Remove it.") from None


def _problem_at(node: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark, note="explained")


def _refuse_deep_nesting(text: str) -> None:
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise _problem_at(event, f"nested deeper than the limit of {MAX_DEPTH}. Close the brackets")


def _refuse_decimal_commas(items: list[yaml.Node]) -> None:
    """Accept [1,2,3] as a list, but refuse [0,5, 1,5] and [0,01], which were meant otherwise."""
    tight = [(a, b) for a, b in pairwise(items) if b.start_mark.index - a.end_mark.index == 1]
    for a, b in tight:
        text = f"{a.value},{b.value}" if isinstance(a.value, str) and isinstance(b.value, str) else ""
        is_number = re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", text) and not (a.style or b.style)  # type: ignore[attr-defined]
        if is_number and (len(tight) < len(items) - 1 or re.match(r"0\d", b.value)):
            fix = f'{comma_fix(text)}, or "{a.value}, {b.value}" for two numbers'
            raise _problem_at(a, f'"{text}" may hold a decimal comma. {fix}')


def _plain(node: yaml.Node, place: KeyPath, lines: dict[KeyPath, int]) -> Any:
    if len(lines) > MAX_VALUES or len(place) > MAX_DEPTH:
        raise _problem_at(
            node, f"past the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels. Use fewer aliases"
        )
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        _refuse_decimal_commas(node.value)
        lines.update({(*place, i): item.start_mark.line + 1 for i, item in enumerate(node.value)})
        return [_plain(item, (*place, i), lines) for i, item in enumerate(node.value)]
    mapping: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _problem_at(key, "a key must be a plain name. Remove the brackets around it")
        if value.value == "" and key.value.count(")") > key.value.count("("):
            raise _problem_at(key, f'YAML has cut an expression at the comma before "{key.value}". Quote it')
        if key.value in mapping:
            first = lines[(*place, key.value)]
            raise _problem_at(key, f'duplicate key "{key.value}", first given on line {first}. Keep one')
        lines[(*place, key.value)] = key.start_mark.line + 1
        mapping[key.value] = _plain(value, (*place, key.value), lines)
    merged = mapping.pop("<<", [])
    for parent in merged if isinstance(merged, list) else [merged]:
        if not isinstance(parent, dict):
            raise _problem_at(node, '"<<" takes a mapping. Give it an alias such as *common')
        inherited = parent | inherited
    return inherited | mapping
