"""Keys under which results are stored."""

import hashlib


def digest_of(*parts: object) -> str:
    """Hash numbers, strings, expressions and plain tuples of them into a key.

    Pass no named tuple or dataclass: its text holds names, and renaming one would lose stored results.
    """
    return hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()
