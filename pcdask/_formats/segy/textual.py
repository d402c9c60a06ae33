"""The 3200-byte textual header, and what it states in words."""

import itertools
import re
import textwrap

SIZE = 3200
_WIDTH = 80  # characters in a card
_NAMES = {
    "inline": r"\bIN[- _]?LINES?|\bILINE|\bINL\b|\bLINE NUMBER",
    "crossline": r"\bCROSS[- _]?LINES?|\bX[-_]?LINES?|\bCRL\b|\bTRACE NUMBER",
    "x": r"(?<![A-Z])X(?![A-Z])|\bCDPX|\bXCOORD|\bEASTING",
    "y": r"(?<![A-Z])Y(?![A-Z])|\bCDPY|\bYCOORD|\bNORTHING",
}
_TOKEN = re.compile(
    "|".join(f"(?P<{name}>{pattern})" for name, pattern in _NAMES.items())
    + r"|BYTES?[A-Z .:=#]{0,12}?(?P<byte>\d{1,3})\b(?: ?- ?\d{1,3}\b)?"
    + r"|(?<![\d.])(?P<first>\d{1,3}) ?- ?(?P<last>\d{1,3})(?![\d.])"
    + r"|(?<=:) *(?P<bare>\d{1,3})(?= *$| +[A-Z(])"
)
_LENGTH = r"(M|METERS?|METRES?|FT|FEET|FOOT)\b"
_Z_CARD = r"(?<![A-Z])Z ?\("  # OpendTect gives the range with its unit, and says no more
# Statements of the domain, and then words that point to one. Each group gives depth or time.
_STATED = (
    r"\b(?:DOMAIN|Z[- ]?(?:DOMAIN|TYPE|AXIS)|VERTICAL (?:DOMAIN|AXIS)) *[:=] *(DEPTH|TIME|TWT)",
    r"\b(DEPTH|TIME) MIN *:",  # Petrel
    r"\b(DEPTH) SURVEY *: *1 SEG-?Y",  # OpendTect
    rf"{_Z_CARD}(M|FT|MS|S)\) *:",
)
_IMPLIED = (
    r"\b(DEPTH|TIME)[- ]DOMAIN",
    r"\b(?:STACK|VOLUME|CUBE|DATA|SECTION|IMAGE|OUTPUT|STRETCH\w*|CONVER\w+|SCALED|BACK)"
    r" (?:BACK )?(?:IN|TO) (DEPTH|TIME|TWT)\b",
    r"\b(DEPTH)[- ](?:STACK|VOLUME|CUBE|SECTION|UNITS?|SAMPL\w+|STEP|INCREMENT)\b",
)
_DEPTH_UNITS = (
    rf"{_Z_CARD}(M|FT)\) *:",
    rf"\b(?:DEPTH|Z|VERTICAL)[- ]UNITS? *(?:[:=]|IS|ARE|IN)? *{_LENGTH}",
    rf"DOMAIN *[:=] *DEPTH\W+(?:UNITS?\W+|IN )?{_LENGTH}",
    rf"SEG-?Y MILLISEC = 1 \(?{_LENGTH}",
    rf"\bDEPTHS? (?:IS |ARE )?IN {_LENGTH}",
)
_LENGTH_INTERVAL = (
    r"\b(?:SAMPLE|SAMPLING|DEPTH|Z)[- ](?:INTERVAL|RATE|INT\.?|STEP|INCREMENT)"
    rf"\W*[\d.]+ *{_LENGTH}(?!/| ?S(?:EC\w*)?\b)"
)


def decode(block: bytes) -> tuple[str, str]:
    """The header as printable lines, and "EBCDIC" or "ASCII"."""
    readings = {"EBCDIC": block.decode("cp037"), "ASCII": block.decode("latin-1")}
    encoding = max(readings, key=lambda name: len(re.findall(r"[A-Za-z0-9 ]", readings[name])))
    text = "".join(c if c.isprintable() else " " for c in readings[encoding])
    lines = (text[start : start + _WIDTH].rstrip() for start in range(0, len(text), _WIDTH))
    return "\n".join(lines).rstrip(), encoding


def ends_extension(block: bytes) -> bool:
    """Whether this is the stanza that closes an uncounted run of extended headers."""
    readings = (block.decode(encoding) for encoding in ("latin-1", "cp037"))
    return any("((seg:endtext))" in text.replace(" ", "").lower() for text in readings)


def encode(paragraphs: list[str]) -> bytes:
    """Forty EBCDIC cards. Whatever a paragraph holds, it stays inside its own cards."""
    plain = (re.sub(r"[^ -~]", "?", paragraph) for paragraph in paragraphs)
    lines = [line for paragraph in plain for line in textwrap.wrap(paragraph, _WIDTH - 4)][:38]
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    cards = (f"C{number:2d} {line}".ljust(_WIDTH) for number, line in enumerate(lines, 1))
    return "".join(cards).encode("cp037")


def scale_card(step: float) -> str:
    return f"SCALE: VALUE = STORED NUMBER * {step:.6g}"


def stated_scale(text: str) -> float | None:
    """As pcdask's own exports of 8 and 16 bits have it."""
    match = re.search(r"SCALE: VALUE = STORED NUMBER \* (\d+\.?\d*(?:e[-+]\d{1,2})?)(?!\S)", text)
    return float(match[1]) if match else None


def holds_attribute(text: str) -> bool:
    """Whether this is pcdask's own export of a variable other than the amplitude."""
    return bool(re.search(r"(?s)NO-DATA SAMPLES ARE .* ATTRIBUTE: (?!amplitude )", text))


def is_text(block: bytes) -> bool:
    """Whether a block is an extended textual header, and not traces."""
    readings = (block.decode(encoding) for encoding in ("latin-1", "cp037"))
    plain = (len(re.findall(r"[ -~\r\n]", text)) for text in readings)
    return len(block) == SIZE and max(plain) > 0.98 * SIZE


def _named_bytes(card: str) -> dict[str, int]:
    """A card's byte positions stand all after their names, or all before."""
    tokens: list[str | int] = []
    for match in _TOKEN.finditer(card):
        if match.lastgroup in _NAMES:
            tokens.append(str(match.lastgroup))
        elif not match["first"] or int(match["last"]) - int(match["first"]) in (1, 3):
            tokens.append(int(match["byte"] or match["first"] or match["bare"]))
    ordered = tokens[::-1] if tokens and isinstance(tokens[0], int) else tokens
    return {
        name: byte
        for name, byte in itertools.pairwise(ordered)
        if isinstance(name, str) and isinstance(byte, int) and 1 <= byte <= 237
    }


def stated_bytes(text: str, what: str) -> list[tuple[int, int]]:
    """Where the header may say that the "lines" or the "xy" are. The traces must confirm it."""
    if "BYTE" not in text.upper():
        return []
    cards = [_named_bytes(re.sub(r"^C ?\d+", "", card)) for card in text.upper().split("\n")]
    names = ("inline", "crossline") if what == "lines" else ("x", "y")
    firsts, seconds = ([card[name] for card in cards if name in card] for name in names)
    return [
        pair for pair in dict.fromkeys(zip(firsts, seconds, strict=False)) if pair[0] != pair[1]
    ]


def first_inline(text: str, count: int) -> int | None:
    """Of a stated range of that many inlines."""
    ranges = re.findall(r"\bIN[- ]?LINES?(?: RANGE)?\W+(\d+) *(?:-|TO) *(\d+)", text.upper())
    return next((int(first) for first, last in ranges if int(last) - int(first) + 1 == count), None)


def stated_null(text: str) -> float | None:
    match = re.search(
        r"\b(?:NULL|UNDEF(?:INED)?|NO[- _]?DATA|MISSING|DUMMY|ABSENT)"
        r"(?:[ _](?:SAMPLE |DATA )?VALUES?|[ _]SAMPLES?|S?(?= *[:=]))"
        r" *(?:[:=]|IS|ARE|SET TO|OF)? *([-+]?\d+\.?\d*(?:E[-+]?\d+)?)",
        text.upper(),
    )
    value = float(match[1]) if match else 0.0
    # A small positive number is more likely a count, and zeros are signal inside a live trace.
    return value if (value < 0 or value >= 999) and abs(value) < 3.5e38 else None


def _domains(text: str, patterns: tuple[str, ...]) -> list[str]:
    """In the order of the text."""
    matches = (match for pattern in patterns for match in re.finditer(pattern, text.upper()))
    ordered = sorted(matches, key=re.Match.start)
    return ["depth" if match[1] in ("DEPTH", "M", "FT") else "time" for match in ordered]


def stated_domains(text: str) -> set[str]:
    return set(_domains(text, _STATED))


def implied_domains(text: str) -> list[str]:
    """A history may pass through both, and then the last is the file's."""
    found = _domains(
        re.sub(r"(?i)(water|source|cable|streamer|gun|receiver) depth", "", text), _IMPLIED
    )
    return (
        ["depth"]
        if re.search(_LENGTH_INTERVAL, text.upper()) and "time" not in found[-1:]
        else found
    )


def _units(text: str, *patterns: str) -> str | None:
    matches = (re.search(pattern, text.upper()) for pattern in patterns)
    return next(("ft" if match[1][0] == "F" else "m" for match in matches if match), None)


def depth_units(text: str) -> str | None:
    return _units(text, *_DEPTH_UNITS, _LENGTH_INTERVAL)


def xy_units(text: str) -> str | None:
    return _units(
        text, rf"\b(?:X[/,& -]?Y|COORDINATES?|HORIZONTAL)[- ]UNITS? *(?:[:=]|IS|ARE|IN)? *{_LENGTH}"
    )


def hints_at_depth(text: str) -> bool:
    return bool(re.search(r"\bPSDM\b|DEPTH[ -](MIGRAT|CONVER)|\bTVD", text.upper()))
