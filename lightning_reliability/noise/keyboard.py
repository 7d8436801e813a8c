"""The slips of one key, on a QWERTY keyboard."""

_ROWS = ("qwertyuiop", "asdfghjkl", "zxcvbnm")
# Each row lies half a key to the right of the one above.
_PLACES = {
    key: (row, at + row / 2) for row, keys in enumerate(_ROWS) for at, key in enumerate(keys)
}
_NEIGHBOURS = {
    key: [k for k, (y, x) in _PLACES.items() if k != key and abs(y - row) <= 1 and abs(x - at) <= 1]
    for key, (row, at) in _PLACES.items()
}


def slips(word: str) -> list[str]:
    """A letter left out, doubled, swapped with the next, or replaced by a neighbouring key.

    >>> slips("pa")
    ['a', 'ap', 'la', 'oa', 'p', 'paa', 'ppa', 'pq', 'ps', 'pw', 'pz']
    """
    found = set()
    for at, letter in enumerate(word):
        before, after = word[:at], word[at + 1 :]
        keys = _NEIGHBOURS.get(letter.lower(), [])
        typed = ["", 2 * letter, *(key.upper() if letter.isupper() else key for key in keys)]
        found |= {before + each + after for each in typed}
        found.add(before + after[:1] + letter + after[1:])
    return sorted(found - {word, ""})
