"""Keys under which results are stored.

A key is a hash of text. That text is spelt out where the key is made, so renaming a class or one of its
fields cannot end the reuse of stored results.
"""

import hashlib


class Spelling:
    """A named group of values, as it reads in the text of a key.

    >>> Spelling("Term", kind="noise", of=0)
    Term(kind='noise', of=0)
    """

    def __init__(self, name: str, /, **values: object) -> None:
        self.text = f"{name}({', '.join(f'{label}={value!r}' for label, value in values.items())})"

    def __repr__(self) -> str:
        return self.text


def digest_of(*parts: object) -> str:
    """Hash numbers, strings, expressions, spellings and tuples of them into a key."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()
