"""The 3200-byte textual header."""

import re
import textwrap

SIZE = 3200
_WIDTH = 80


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


def stated_line_bytes(text: str) -> tuple[int, int] | None:
    """The inline and crossline bytes, where the header names them in a common way."""
    found = []
    for word in (r"\bIN-?LINE|\bILINE", r"\bCROSS-?LINE|\bX-?LINE"):
        match = re.search(
            rf"(?:{word})[A-Z .:=_#()]{{0,24}}?BYTES?[A-Z .:=]{{0,12}}(\d{{1,3}})\b", text.upper()
        )
        if not match or not 1 <= int(match[1]) <= 237:
            return None
        found.append(int(match[1]))
    return found[0], found[1]


def states_depth(text: str) -> bool:
    return bool(re.search(r"DEPTH DOMAIN|DOMAIN *[:=] *DEPTH", text.upper()))


def hints_at_depth(text: str) -> bool:
    return bool(re.search(r"\bPSDM\b|DEPTH[ -](MIGRAT|CONVER)|\bTVD", text.upper()))
