"""Measuring JSON without parsing it, which takes up to fifty times its size in memory."""


def has_more_values(text: bytes, most: int) -> bool:
    return _has_more(text, b"[{,", most)


def has_more_containers(text: bytes, most: int) -> bool:
    """Lists and objects."""
    return _has_more(text, b"[{", most)


def _has_more(text: bytes, marks: bytes, most: int) -> bool:
    if len(text) <= most or sum(map(text.count, marks)) <= most:
        return False
    import numpy as np

    # Marks inside a string are text, so it is the quotes that are not escaped that count.
    plain = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    kept = plain.translate(None, bytes(set(range(256)) - set(marks + b'"')))
    quotes = np.frombuffer(kept, np.uint8) == ord('"')
    return int(np.count_nonzero(~(np.logical_xor.accumulate(quotes) | quotes))) > most
