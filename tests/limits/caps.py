"""What a refusal may cost, and input that would cost far more if it were taken at its word."""

import gzip

HEADROOM_BYTES = 512 * 2**20
MIB = 2**20


def gzip_bomb(mebibytes, start=b""):
    return gzip.compress(start) + gzip.compress(b" " * (4 * MIB)) * (mebibytes // 4)


def alias_bomb(first="[a, a]", wrap="[{}]"):
    """Lines of YAML, each of which stands for the one before it ten times."""
    lines = [f"k0: &k0 {first}"]
    for level in range(1, 12):
        lines.append(f"k{level}: &k{level} " + wrap.format(", ".join([f"*k{level - 1}"] * 10)))
    return "\n".join(lines) + "\n"
