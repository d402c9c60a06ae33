"""Interpretation programs' own ways to head and lay out a table of picks."""

import re

_NUMBER = r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?"
_NUMBERED = re.compile(r"(?im)^# *(?:field: *(\d+) +(\S+).*|(\d+): *(.+?) *)$")
_PETREL = re.compile(r"(?ims)^BEGIN HEADER *\n(.*?)^END HEADER")
# X, Y, segment, colour, z, shot point, trace ... and after a flag, the line's number.
_IESX_PICK = re.compile(
    rf"\s*({_NUMBER})\s+({_NUMBER})\s+\d+\s*\d+\s*({_NUMBER})\s+{_NUMBER}\s+({_NUMBER})"
    r".*?\s([A-Z])\s+(\S+)"
)
_CHARISMA = re.compile(
    r"(?i)\b(in|x|cross)-?line\s*[:=-]\s(?=\s*-?\d)|\b(in|x|cross)-?line\s*:(?=\d)"
)
_CHARISMA_ROW = re.compile(r"(?im)^ *(in|x|cross)-?line\s*[:=-]\s*-?\d+\s+\w+-?line\s*[:=-].*$")


def without_units(headings: str) -> str:
    """A plain Z keeps its own, which is all that says whether it is time or depth."""
    headings = re.sub(r"(?i)\b(z) ?[(\[](m|ft|ms|s)[)\]]", r"\1_\2", headings)
    return re.sub(r" *[(\[][^()\[\]]*[)\]]", "", headings)


def _declared_names(text: str) -> list[str]:
    """Column names that stand one to a line: OpendTect's, EarthVision's and Petrel's."""
    head = text[:20_000]
    if match := _PETREL.search(head):
        return [line.rpartition(",")[2].strip() for line in match[1].split("\n") if line.strip()]
    found = {int(m[1] or m[3]): m[2] or m[4] for m in _NUMBERED.finditer(head)}
    if sorted(found) != list(range(1, len(found) + 1)):
        return []
    return [without_units(found[number]).replace('"', "") for number in sorted(found)]


def as_plain_table(text: str) -> tuple[str, list[str]]:
    """The same picks on the same lines, as plain columns; and their names, if declared."""
    if re.match(r"\s*PROFILE\s", text) and "SNAPPING" in text[:1000]:
        return _from_iesx(text)
    is_charisma = _CHARISMA.search(text[:20_000] + text[-20_000:])
    plain = _CHARISMA.sub(" ", text) if is_charisma else text
    first = _CHARISMA_ROW.search(text[:20_000])
    if first and len(_CHARISMA.sub(" ", first[0]).split()) == 5:
        lines = ("Inline", "Crossline")[:: 1 if first[1].lower() == "in" else -1]
        return plain, [*lines, "X", "Y", "Z"]
    return plain, _declared_names(text)


def _from_iesx(text: str) -> tuple[str, list[str]]:
    """OpendTect adds each z again, more exactly, on a line of its own."""
    lines = text.split("\n")
    name = ""
    rows = [""] * len(lines)
    for index, line in enumerate(lines):
        line = line.removeprefix("EOD")
        if line.startswith("PROFILE"):
            name = re.sub(r"\s+TYPE\s.*", "", line[8:]).strip().replace('"', "")
            name = name if re.search(r"[^\d.,\s]", name) else f"horizon {name}"
        elif match := _IESX_PICK.match(line):
            x, y, z, trace, flag, number = match.groups()
            exact = lines[index + 1].strip() if index + 1 < len(lines) else ""
            if re.fullmatch(_NUMBER, exact) and abs(float(exact) - float(z)) < 0.011:
                z = exact
            is_3d = flag == "I" and number.isdigit()
            rows[index] = f'"{name}"\t{x}\t{y}\t{z}' + (f"\t{number}\t{trace}" if is_3d else "")
        elif len(line.split()) > 4 and not line.startswith("SNAPPING"):
            rows[index] = f'"{name}"\t0\t0\t{line}'  # it is refused by its number
    return "\n".join(rows), ["Name", "X", "Y", "Z", "Inline", "Crossline"]
