"""The verify command, which reads a whole store and can mark its bad pieces as not done."""

import contextlib
from argparse import Namespace
from typing import TYPE_CHECKING

from pcdask._cli.main import Parser
from pcdask._errors import PcdaskError
from pcdask._files.location import Location

if TYPE_CHECKING:
    from pcdask._store.snapshot import StoreSnapshot


def verify_flags(parser: Parser) -> None:
    parser.add_argument("store")
    parser.add_argument(
        "--repair",
        action="store_true",
        help="mark the bad pieces as not done, for the next run to compute",
    )


def _refuse_broken_copy(snapshot: "StoreSnapshot") -> None:
    """With no records it cannot be repaired, so it is left as it is."""
    from pcdask._store.integrity import COPY_AGAIN, unrecorded_findings

    found = [f for name in snapshot.arrays for f in unrecorded_findings(snapshot, name, True)]
    lines = list(map(str, found))
    if snapshot.manifest.is_copy:
        lines += [
            f"{name}: {snapshot.store.location / name} is missing" for name in snapshot.removed
        ]
    if lines:
        print("\n".join(lines))
        raise PcdaskError(
            f"{snapshot.store.location} is incomplete, and lacks the records that a repair needs. "
            f"{COPY_AGAIN}"
        )


def verify(arguments: Namespace) -> None:
    """The exit status is 0 only for a store that is whole."""
    from pcdask._report import Reporter
    from pcdask._store import integrity
    from pcdask._store.claims import Claim, Scope
    from pcdask._store.snapshot import StoreSnapshot
    from pcdask._store.store import Store

    store = Store(Location.of(arguments.store))

    def read() -> StoreSnapshot:
        if (snapshot := StoreSnapshot.of(store)) is None:
            raise PcdaskError(f"{store.location} is not a pcdask store. Name the output of a run.")
        if snapshot.manifest.swapping:
            raise PcdaskError(
                f"{store.location} is half replaced. Repeat the command that was writing it."
            )
        return snapshot

    _refuse_broken_copy(read())
    claim = Claim(store, Scope(whole=True), Reporter().say)
    findings = []
    with claim if arguments.repair else contextlib.nullcontext():
        snapshot = read()
        for each in filter(None, (snapshot, StoreSnapshot.of(store.replacement))):
            found = []
            for finding in integrity.all_findings(each):
                print(finding, flush=True)
                found.append(finding)
            if found and arguments.repair:
                integrity.repair(claim, each, found)
            findings += found
    bad = {finding.name for finding in findings}
    for name in (name for name in snapshot.variables if name not in bad):
        if integrity.unrecorded(snapshot, name):
            print(f"{name}: all there, but its record is missing, so an edit would not be noticed")
        elif name not in snapshot.records:
            print(f"{name}: not checked, since pcdask did not write it here")
        elif not snapshot.records[name].table:
            print(f"{name}: all there, but its format has no checksums")
        else:
            print(f"{name}: sound")
    if findings:
        count = f"{len(findings)} missing or damaged piece{'s' if len(findings) > 1 else ''}"
        raise PcdaskError(
            f"{store.location} had {count}, now marked as not done. Repeat the commands that "
            "made it, and export again: earlier exports are out of date."
            if arguments.repair
            else f"{store.location} has {count}. Pass --repair, and then repeat the commands that "
            "made it. That also undoes any edit to them."
        )
    unfinished = [name for name in snapshot.drafts if name not in snapshot.arrays]
    if unfinished or not snapshot.variables:
        raise PcdaskError(
            f"Nothing in {store.location} is damaged, but {', '.join(unfinished) or 'it'} is "
            "unfinished. Repeat the command that was writing it."
        )
