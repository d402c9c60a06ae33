"""Text files as editors and spreadsheets save them."""

import codecs

from pcdask._errors import PcdaskError
from pcdask._files import limits
from pcdask._files.location import Location

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(
    location: Location, fallback: str = "utf-8-sig", most: int = limits.TEXT_BYTES
) -> str:
    """The file's text with plain newlines.

    A legacy code page cannot be told from its bytes. Such a file is read as `fallback`, with
    U+FFFD for what that cannot decode.
    """
    if not location.is_file():
        raise PcdaskError(f"{location} is not a file that exists. Check the path.")
    if (size := location.state().size) > most:
        raise PcdaskError(
            f"{location} has {size >> 20} MB, and the limit for such a file is {most >> 20} MB. "
            "Check the path, or split the file."
        )
    return decode(location.read(), fallback)


def decode(data: bytes, fallback: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        is_wide = encoding != "utf-8-sig"  # and cut inside a character
        text = data.decode(encoding if is_wide else fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").replace("\xa0", " ")
