"""Text files as editors and spreadsheets save them."""

import codecs

from pcdask._errors import PcdaskError
from pcdask._files.location import Location

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(location: Location, fallback: str = "utf-8-sig") -> str:
    """The file's text with plain newlines.

    A legacy code page cannot be told from its bytes. Such a file is read as `fallback`, with
    U+FFFD for what that cannot decode.
    """
    if not location.is_file():
        raise PcdaskError(f"{location} is not a file that exists. Check the path.")
    data = location.read()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").replace("\xa0", " ")
