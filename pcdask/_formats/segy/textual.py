"""The 3200-byte textual header, and what it states in words."""

import itertools
import re
import textwrap
from typing import NamedTuple

from pcdask._survey.units import UNKNOWN

SIZE = 3200
_WIDTH = 80  # characters in a card
_CARDS = 38  # that are free, before the two that revision 1 asks for
_STANZA = "((pcdask: Textual Header Continued ver 1.0))"
_OWN_PART = "THE CARDS ABOVE WERE CARRIED OVER. THOSE BELOW DESCRIBE THIS FILE."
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
_DOMAIN = r"(DEPTH|TIME|TWT)\b"
_CONVERSION = rf"\b(?:STRETCH\w*|CONVER\w+|SCALED|BACK) (?:FROM \w+ )?(?:BACK )?(?:IN|TO) {_DOMAIN}"
_PRODUCTS = (
    rf"\b(?:STACK|VOLUME|CUBE|DATA|SECTION|IMAGE|OUTPUT|PSDM) (?:IN|TO) {_DOMAIN}",
    r"\b(DEPTH)[- ](?:STACK|VOLUME|CUBE|SECTION|UNITS?|SAMPL\w+|STEP|INCREMENT)\b",
)
_STEP = r"\b(DEPTH|TIME)[- ]DOMAIN"  # which may be that of one step of the processing
_DEPTH_IMAGING = r"SDM\b|\bRTM\b|REVERSE[- ]TIME MIGRAT|DEPTH[ -](?:MIGRAT|CONVER|IMAG)|\bTVD"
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
_TIME_INTERVAL = (
    r"\b(?:SAMPLE|SAMPLING)[- ](?:INTERVAL|RATE|INT\.?)\W*?(\d*\.?\d+) *(MS|MILLI|US|MICRO)"
)


class Mention(NamedTuple):
    """Some words that point to a domain."""

    place: int
    domain: str
    kind: str  # "conversion", "product" or "step"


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


def _wrapped(paragraphs: list[str]) -> list[str]:
    """Whatever a paragraph holds, it stays inside its own cards."""
    plain = (re.sub(r"[^ -~]", "?", paragraph.expandtabs()) for paragraph in paragraphs)
    return [line for paragraph in plain for line in textwrap.wrap(paragraph, _WIDTH - 4)]


def encode(first: str, carried: str, paragraphs: list[str]) -> bytes:
    """Forty EBCDIC cards, and extended headers if the `carried` text leaves too little room."""
    bare = (re.sub(r"^C ?\d{1,2}(?!\d) ?", "", line) for line in carried.splitlines())
    closing = r"\s*(SEG.?Y.?REV ?[\d.]+|END (TEXTUAL|EBCDIC)( HEADER)?|C)\s*"
    theirs = _wrapped([line for line in bare if not re.fullmatch(closing, line)])
    own = _wrapped(paragraphs)[: _CARDS - 1]
    lines = [first, *theirs, *([_OWN_PART] if theirs else []), *own]
    rest = [_STANZA, *lines[_CARDS:]] if lines[_CARDS:] else []
    lines = lines[:_CARDS] + [""] * (_CARDS - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    cards = [f"C{number:2d} {line}" for number, line in enumerate(lines, 1)]
    text = "".join(card.ljust(_WIDTH) for card in (*cards, *rest))
    return text.ljust(len(text) + -len(text) % SIZE).encode("cp037")


def own_part(text: str, extension: bytes) -> str:
    """The words that describe this file, without any that an export carried over from another."""
    whole = f"{text}\n{decode(extension)[0]}"
    return whole.rpartition(_OWN_PART)[2] if _OWN_PART in whole else text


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


def bytes_of_other_things(text: str) -> set[int]:
    """Those that the header gives to a counter or a clock."""
    cards = (re.sub(r"^C ?\d+", "", card) for card in text.upper().split("\n"))
    other = r"COUNT|SHOT|PING|\bFIX|CLOCK|\bDA(Y|TE)\b|HOUR|MINUTE"
    place = r"COORD|POSITION|LAT|LON|UTM|EAST|NORTH|" + _NAMES["x"] + "|" + _NAMES["y"]
    found = set()
    for card in cards:
        ranges = [tuple(map(int, each)) for each in re.findall(r"\b(\d+) ?- ?(\d+)\b", card)]
        firsts = {first for first, last in ranges if last - first in (1, 3)}
        if len(firsts) <= len(re.findall(other, card)) and not re.search(place, card):
            found |= firsts
    return found


def stated_start(text: str) -> float | None:
    match = re.search(
        r"\b(?:(?:TIME|DEPTH) OF (?:THE )?FIRST SAMPLE|FIRST (?:SAMPLE|TIME)|START TIME)"
        r" *(?:[:=]|IS|AT)? *(-?\d+\.?\d*)",
        text.upper(),
    )
    return float(match[1]) if match else None


def stated_intervals(text: str, domain: str) -> list[float]:
    """In ms, or in the units of depth. A history may give several."""
    text = text.upper()
    found = [float(value) for value in re.findall(r"  INTERVAL: (\d*\.?\d+)   SAMPLES:", text)]
    if domain == "depth":
        cards = (match[0] for match in re.finditer(_LENGTH_INTERVAL, text))
        return found + [float(n) for card in cards for n in re.findall(r"\d*\.?\d+", card)]
    pairs = re.findall(_TIME_INTERVAL, text)
    return found + [float(n) / (1000 if unit in ("US", "MICRO") else 1) for n, unit in pairs]


def _mentions(text: str, kind: str, *patterns: str) -> list[Mention]:
    matches = (match for pattern in patterns for match in re.finditer(pattern, text))
    is_time = ("TIME", "TWT", "MS", "S")
    return [Mention(m.end(), "time" if m[1] in is_time else "depth", kind) for m in matches]


def stated_domains(text: str) -> set[str]:
    return {each.domain for each in _mentions(text.upper(), "product", *_STATED)}


def implied_domains(text: str, interval: float) -> set[str]:
    """The domains that the words leave open, if they point to any. `interval` is in ms."""
    text = re.sub(r"(WATER|SOURCE|CABLE|STREAMER|GUN|RECEIVER) DEPTH", "", text.upper())
    mentions = sorted(
        _mentions(text, "conversion", _CONVERSION)
        + _mentions(text, "product", *_PRODUCTS, _LENGTH_INTERVAL)
        + _mentions(text, "step", _STEP),
        key=lambda each: (each.place, each.kind == "conversion"),
    )
    if mentions and mentions[-1].kind == "conversion":  # a history that ends in it
        return {mentions[-1].domain}
    if products := {each.domain for each in mentions if each.kind == "product"}:
        return products
    domains = {each.domain for each in mentions}
    # A depth migration is often stretched back to time, so by itself it settles nothing.
    rest = text[mentions[-1].place :] if mentions else text
    if domains != {"depth"} and re.search(_DEPTH_IMAGING, rest):
        is_time = interval in stated_intervals(text, "time") or re.search(r"\bTWT\b", text)
        domains |= {"time"} if is_time else {"time", "depth"}
    return domains


def _units(text: str, *patterns: str) -> str | None:
    matches = (re.search(pattern, text.upper()) for pattern in patterns)
    return next(("ft" if match[1][0] == "F" else "m" for match in matches if match), None)


def depth_units(text: str) -> str | None:
    if f"DOMAIN: DEPTH   UNITS: {UNKNOWN}" in text:  # as pcdask's own export has it
        return UNKNOWN
    return _units(text, *_DEPTH_UNITS, _LENGTH_INTERVAL)


def xy_units(text: str) -> str | None:
    subject = r"\b(?:X[/,& -]?Y|COORDINATES?|HORIZONTAL)"
    return _units(
        text,
        rf"{subject}[- ]UNITS? *(?:[:=]|IS|ARE|IN)? *{_LENGTH}",
        rf"{subject} (?:ARE )?IN {_LENGTH}",
    )
