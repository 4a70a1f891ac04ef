"""The stated limits on telemetry and on requests. `docs/limits.md` lists them for users."""

from downrange_formats.errors import FormatError, quote

# RabbitMQ 4 closes the channel on a message over 16 MiB.
MAX_MESSAGE_BYTES = 15 * 2**20
MAX_UNPACKED_BYTES = 128 * 2**20
MAX_MESSAGE_SAMPLES = 2_000_000
MAX_MESSAGE_CONTAINERS = 4_000_000
MAX_REQUEST_VALUES = 200_000
MAX_VALUE_BYTES = 2**20
MAX_NESTING = 32
MAX_NAME_CHARS = 256
MAX_VEHICLE = 2**32 - 1
MAX_CHANNELS = 100_000
MAX_FRAME_CELLS = 100_000_000
MAX_PERSISTENCE = 10_000
MAX_FORMULAS = 1_000
MAX_FORMULA_CHARS = 4_000
MAX_FORMULA_PARTS = 1_000
MAX_FORMULA_REACH_US = 86_400 * 10**6
MAX_WINDOW_SAMPLES = 1_000_000
MAX_XTCE_BYTES = 64 * 2**20
MAX_XTCE_PARTS = 5_000_000
# Every time in this range is exact as a double, and so in any JSON reader.
MAX_TIME_US = 2**53

SCHEMA = "_schema"
NOTIFICATION = "_notification"
INTERNAL = frozenset({SCHEMA, NOTIFICATION})


def check_channel_name(name: str) -> None:
    if not name:
        raise FormatError("a channel's name is empty")
    if len(name) > MAX_NAME_CHARS:
        raise FormatError(
            f"the channel name {quote(name)} has {len(name):,} characters; "
            f"the limit is {MAX_NAME_CHARS}"
        )
    if name.startswith("_") and name not in INTERNAL:
        raise FormatError(f"the channel name {quote(name)} is reserved: it starts with '_'")
