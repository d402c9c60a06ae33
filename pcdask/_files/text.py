"""Text files as editors and spreadsheets save them."""

import math
import re

from pcdask._errors import PcdaskError
from pcdask._files import limits
from pcdask._files.location import Location

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_text(location: Location, most: int = limits.TEXT_BYTES, guess: bool = True) -> str:
    """Read a file of at `most` so many bytes, as `decode` does."""
    if not location.is_file():
        raise PcdaskError(f"{location} is not a file that exists. Check the path.")
    if (size := location.state().size) > most:
        raise PcdaskError(
            f"{location} has {size >> 20} MB, and the limit for such a file is {most >> 20} MB. "
            "Check the path, or split the file."
        )
    return decode(location.read(), guess)


def decode(data: bytes, guess: bool = True) -> str:
    """Give text with plain newlines.

    One legacy code page cannot be told from another. Unless we may `guess`, its letters are U+FFFD.
    """
    from charset_normalizer import from_bytes  # slow to import

    # Columns of numbers look like a mess to it, so no reading is too messy.
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    text = str(match or "")
    if match and not guess and not match.encoding.startswith("utf"):
        text = re.sub(r"[^\0-\x7f]", "\ufffd", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").replace("\xa0", " ")
