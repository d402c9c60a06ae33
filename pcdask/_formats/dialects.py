"""How interpretation programs lay out a table, name its columns and say what its z is."""

import re
from collections.abc import Iterable, Sequence

from pcdask._survey.units import Vertical

_ROLES = {
    "inline": r"(in|i)[-_ ]?l(ines?)?([-_ #].*|n[or].*|num.*|3d|\d*)|line",
    "crossline": r"(cross|x)[-_ ]?l(ines?)?([-_ #].*|n[or].*|num.*|3d|\d*)|crl|trace",
    "x": r"(cdp|utm|world)?[-_ ]?x([-_ ]?(coord.*|m|ft|utm.*))?|(utm[-_ ]?)?east(ing)?|lon(g\w*)?",
    "y": r"(cdp|utm|world)?[-_ ]?y([-_ ]?(coord.*|m|ft|utm.*))?|(utm[-_ ]?)?north(ing)?|lat(i\w*)?",
    "z": r"(z|twt|time|depth|tvd(ss)?|elevation)([-_ ].*)?",
    "part": r"(stick|seg(ment)?|poly(gon)?|part)[-_ ]?(i\.?d\.?|n[or]\.?|num.*|index)?",
}
_PLAIN_Z = r"[a-z]+([-_ ](m?s|m|ft))?"  # and not an attribute, as "TWT auto" is
_BRACKETED = re.compile(r" *[(\[][^()\[\]]*[)\]]")

_Z_WORD = r"(?:z|vertical|depths?|times?|twt|tvdss|elevations?)"
_UNITS_OF_Z = re.compile(rf"(?i)\b{_Z_WORD}(?:[\W_]+(?:values?|is|are|given|in|units?))*[\W_]+\w+")
_UNITS_OF_AXES = re.compile(r"(?i)(?:axis_)?units?\W+(\w+)\W+\1\W+(\w+)")
_DOMAIN = re.compile(rf"(?i)(?:domain|z.?type|data.?type)\W+\w+|\w+ domain|^{_Z_WORD}$")
_UNITS_OF_PROJECT = re.compile(r"(?i)(?:units?(?: in \w+)?\W+|(?=\w{4}))(\w+)")

_NUMBER = r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?"
_NUMBERED = re.compile(r"(?im)^# *(?:field: *(\d+) +(\S+)(.*)|(\d+): *(.+?) *)$")
_PETREL = re.compile(r"(?ims)^BEGIN HEADER *\n(.*?)^END HEADER")
_ZMAP = re.compile(r"(?ms)^@[^\n]*,\s*(?:DATA|FALT|VERT)\s*,[^\n]*\n(.*?)^@")
# X, Y, segment, colour, z, shot point, trace ... and after a flag, the line's number.
_IESX_PICK = re.compile(
    rf"\s*({_NUMBER})\s+({_NUMBER})\s+\d+\s*\d+\s*({_NUMBER})\s+{_NUMBER}\s+({_NUMBER})"
    r".*?\s([A-Z])\s+(\S+)"
)
# X, Y and segment, and perhaps a colour and z: a point of a fault or of a polygon.
_IESX_POINT = re.compile(
    rf"\s*({_NUMBER})\s+(-?[\d.]+[eE][-+]\d\d|-?[\d.]+\s)\s*(\d+)(?:\s+\d+(?=\s*-|\s+\d))?"
    rf"\s*({_NUMBER})?"
)
_CHARISMA = re.compile(
    r"(?i)\b(in|x|cross)-?line\s*[:=-]\s(?=\s*-?\d)|\b(in|x|cross)-?line\s*:(?=\d)"
)
_CHARISMA_ROW = re.compile(r"(?im)^ *(in|x|cross)-?line\s*[:=-]\s*-?\d+\s+\w+-?line\s*[:=-].*$")
_STICK_MARK = r'(?im)^[ "]*(?:in|x|cross)line ?-'
_CHARISMA_STICK = re.compile(rf'{_STICK_MARK}[\s";,|]*\d(?!.*line\s*[:=-]\s*\d)')
_SPACED_STICK = re.compile(
    _STICK_MARK + r"[ \t]*" + r"([-+\u2212]?\d[\d.,e+-]*?),?[ \t]+" * 5
    + r"(?!(?:\d+ +)*-?\d+\.\d+ |[\d.]+ +[\d.]+ )(\S[^\t\n]*?)[ \t]+(\d+)[ \t]*$"
)  # fmt: skip
# Its columns run together: z and the colour, and the mark of a stick's node and the name.
_LANDMARK = re.compile(
    "(?m)^ *" + r"(-?\d+[.,]\d{3})[ \t;,]*" * 3 + r"(?:\d{1,3}[ \t;,]+){4}([123])(.*)"
)
_HIGHEST_RIG = 20_000  # feet
_LANDMARK_NAME = 50  # characters
_LANDMARK_MOVED = re.compile(r"(.*?)[\s;,]+[^\s;,]+[\s;,]+[^\s;,]+[\s;,]+(?:TIME|DEPTH)\b")
# A version, a kind, the name with the head's x and y and perhaps its height, and the count of logs.
_RMS_WELL = re.compile(rf"\s*1\.0\s*\n[^\d\n]*\n *(\S.*?)((?: +{_NUMBER}){{2,3}}) *\n *(\d+) *\n")
_HEAD = 20_000  # characters by which a dialect is known


def bare(heading: str) -> str:
    """Give a heading in lower case, and without its units in brackets."""
    return _BRACKETED.sub("", heading).strip().lower()


def roles_named(headings: Sequence[str], domain: str = "") -> list[str]:
    """Give each column's role, or "skip". Of several z, one in the survey's `domain` is taken."""
    names = [bare(heading) for heading in headings]

    def rank(column: int) -> tuple[bool, ...]:
        own = Vertical.named(headings[column]).domain
        is_plain = bool(own and re.fullmatch(_PLAIN_Z, names[column]))
        is_angle = names[column].startswith(("lon", "lat"))
        return (is_angle, own not in ("", domain), not is_plain) if domain else (is_angle,)

    roles = ["skip"] * len(names)
    for role, pattern in _ROLES.items():
        fitting = [c for c, name in enumerate(names) if re.fullmatch(pattern, name)]
        if free := [column for column in fitting if roles[column] == "skip"]:
            roles[min(free, key=rank)] = role
    return roles


def stated_in(header: Iterable[str]) -> Vertical:
    """Find what the lines above a file's numbers say of its z."""
    found = []
    for line in (line.strip('#!%/@>-;," \t') for line in header):
        is_petrel = line.startswith("Unit in")  # it gives those of depth for points in time too
        if match := _UNITS_OF_PROJECT.fullmatch(line):
            own = Vertical.named("", match[1])
            found.append(Vertical(units=own.units) if is_petrel or own.domain == "depth" else own)
        elif match := _UNITS_OF_AXES.match(line):
            found.append(Vertical.named("", match[2]))
        elif not is_petrel:
            found += [each for each in map(Vertical.named, _UNITS_OF_Z.findall(line)) if each.units]
        found += map(Vertical.named, _DOMAIN.findall(line))
    return Vertical.agreed(found)


def as_plain_table(text: str) -> tuple[str, list[str]]:
    """Give the same rows on the same lines as plain columns, and their names if those are known."""
    head = text[:_HEAD]
    if profile := re.search(r"(?m)^\s*PROFILE\s.*\bTYPE\s+(\d)(.*)", head):
        x = f"X ({''.join(profile[2].split()[-2:-1])})"
        part = "Stick" if profile[1] == "2" else "Polygon"
        is_horizon = profile[1] == "1" and bool(_IESX_PICK.search(head))
        rest = ["Inline", "Crossline"] if is_horizon else [part]
        return _from_iesx(text, is_horizon), ["Name", "Units", x, "Y", "Z", *rest]
    if re.search(r"(?m)^\s*FFASCI\b", head):
        return _from_cps3(text), ["Polygon", "X", "Y", "Z"]
    if well := _RMS_WELL.match(head):
        return _from_rms_well(text, well)
    if _CHARISMA_STICK.search(head):
        plain = _SPACED_STICK.sub(r"INLINE-\t\1\t\2\t\3\t\4\t\5\t\6\t\7", text)
        return plain, ["Kind", "Inline", "Crossline", "X", "Y", "Z", "Name", "Stick"]
    if (row := _LANDMARK.search(head)) and any(map(str.isalpha, row[5])):
        x = f"X ({''.join(re.findall(r'(?:TIME|DEPTH) .* (meters|feet) ', row[5]))})"
        return _LANDMARK.sub(_from_landmark, text), ["Name", "Units", x, "Y", "Z", "Mark"]
    if _CHARISMA.search(head + text[-_HEAD:]):
        text = _CHARISMA.sub(" ", text)
    first = _CHARISMA_ROW.search(head)
    if first and len(_CHARISMA.sub(" ", first[0]).split()) == 5:
        lines = ["Inline", "Crossline"] if first[1].lower() == "in" else ["Crossline", "Inline"]
        return text, [*lines, "X", "Y", "Z"]
    return _with_declared_names(text)


def _with_declared_names(text: str) -> tuple[str, list[str]]:
    """Take out names that stand one to a line, as in Petrel, ZMAP, OpendTect and EarthVision."""
    head = text[:_HEAD]
    if block := _PETREL.search(head) or _ZMAP.search(head):
        cell = -1 if block.re is _PETREL else 0
        names = [line.split(",")[cell].strip() for line in block[1].split("\n") if line.strip()]
        text = text.replace(block[0], "\n" * block[0].count("\n"), 1)
        return text, names or ["X", "Y", "Z", "Polygon"]
    found = {int(m[1] or m[4]): m[5] or f"{m[2]} ({m[3]})" for m in _NUMBERED.finditer(head)}
    if not found or sorted(found) != list(range(1, len(found) + 1)):
        return text, []
    return _NUMBERED.sub("", text, len(found)), [found[n].replace('"', "") for n in sorted(found)]


def _from_rms_well(text: str, well: re.Match[str]) -> tuple[str, list[str]]:
    """Its head becomes remarks, as Petrel's is. A line for each log follows that."""
    name, numbers = well[1], well[2].split()
    if len(numbers) == 3 and abs(float(numbers[2])) > _HIGHEST_RIG:  # the name ends in a number
        name = f"{name} {numbers.pop(0)}"
    *logs, rows = text[well.end() :].split("\n", int(well[3]))
    remarks = [f"# Well name: {name}", *(f"# Rig floor: {height}" for height in numbers[2:])]
    remarks += [""] * (well[0].count("\n") + len(logs) - len(remarks))
    return "\n".join([*remarks, rows]), ["X", "Y", "Z", *("".join(log.split()[:1]) for log in logs)]


def _from_cps3(text: str) -> str:
    """An arrow begins each line."""
    rows = []
    count = 0
    for line in text.split("\n"):
        count += line.lstrip().startswith("->")
        is_header = re.match(r"\s*(->|!|FF[A-Z]{4}\b|$)", line)
        rows.append("" if is_header else f"{count} {line}")
    return "\n".join(rows)


def _from_iesx(text: str, is_horizon: bool) -> str:
    """OpendTect adds each z again, more exactly, on a line of its own."""
    lines = text.split("\n")
    label = ""
    rows = [""] * len(lines)
    for index, line in enumerate(lines):
        line = line.removeprefix("EOD")
        if line.lstrip().startswith("PROFILE"):
            name = re.sub(r"\s+TYPE\s.*", "", line.lstrip()[8:]).strip().replace('"', "")
            units = re.search(r"TYPE\s.*\s[a-zA-Z]+\s+([a-zA-Z]+)\s*$", line)
            label = f'"{name}"\t{units[1] if units else ""}'
        elif not is_horizon and (match := _IESX_POINT.match(line)):
            x, y, segment, z = match.groups("0")
            rows[index] = "\t".join([label, x, y, z, segment])
        elif match := _IESX_PICK.match(line):
            x, y, z, trace, flag, number = match.groups()
            exact = lines[index + 1].strip() if index + 1 < len(lines) else ""
            if re.fullmatch(_NUMBER, exact) and abs(float(exact) - float(z)) < 0.011:
                z = exact
            is_3d = flag == "I" and number.isdigit()
            rows[index] = "\t".join([label, x, y, z, *((number, trace) if is_3d else ())])
        elif label and len(line.split()) > 1 and not line.startswith("SNAPPING"):
            rows[index] = f"{label}\t0\t0\t?{line}"  # it is refused by its number
    return "\n".join(rows)


def _from_landmark(row: re.Match[str]) -> str:
    x, y, z, mark, rest = row.groups()
    moved = None if "  " in rest else _LANDMARK_MOVED.match(rest)
    name = moved[1] if moved else rest[:_LANDMARK_NAME].split("  ")[0]
    # The survey and the units of X and Y stand between the domain and the units of z.
    stated = re.search(r"\b(TIME|DEPTH)\b(?:.*\b(m|ft|feet|meters)\W*$)?", rest[len(name) :])
    domain, units = stated.groups("") if stated else ("", "")
    return "\t".join(
        [name.strip(), domain if domain == "TIME" else f"{domain} {units}", x, y, z, mark]
    )
