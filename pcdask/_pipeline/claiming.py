"""Claim what a plan will write and read."""

import contextlib
import errno
from collections.abc import Collection, Iterator

from pcdask._files.objects import MayNotDelete
from pcdask._files.system import FileInUse
from pcdask._pipeline.identify import Identifier, Target
from pcdask._pipeline.planning.planner import Planner
from pcdask._report import Reporter
from pcdask._store.claims import REPLACEMENT, Claim, Scope, holders
from pcdask._store.fence import Fence
from pcdask._store.reading import StoreSurvey
from pcdask._store.store import MARGIN


class ReadOnlyStore(PermissionError):
    """No claim can be written in the store."""


def leftovers(target: Target) -> set[str]:
    """What killed runs did not get to remove: drafts of published variables, and margins."""
    store = target.store
    snapshot = target.snapshot
    if snapshot is None:
        return set()
    published = set(store.drafts.names()) & set(snapshot.records) - set(snapshot.drafts)
    return published | {name for name in store.private.names() if name.startswith(MARGIN)}


def scope_needed(
    planner: Planner, identifier: Identifier, claimed: Collection[str] = ()
) -> Scope | None:
    """What the work that is left will touch; None if there is none. `claimed` is ours already."""
    target = planner.target
    snapshot = target.snapshot
    final = identifier.final
    has_axes = snapshot is not None and not set(snapshot.removed) & set(snapshot.manifest.frame)
    if target.store is not final:
        is_whole = has_axes and not planner.has_work
        return Scope(whole=True) if is_whole else Scope(frozenset([REPLACEMENT]))
    others = holders(final)
    busy = {name for each in others if not each.is_known_dead for name in each.scope.writes}
    abandoned = leftovers(target) - (busy - set(claimed))
    derived = [each.derivation.name for each in planner.derived.lacking]
    writes = frozenset({*planner.missing, *derived, *planner.temporary_folders, *abandoned})
    is_tidy = (
        snapshot is not None
        and has_axes
        and (snapshot.manifest.is_copy or final.is_root_current(snapshot.manifest))
        and not any(each.is_known_dead for each in others)
        and not identifier.has_other_stamp(snapshot)
    )
    if is_tidy and not writes and not planner.has_work:
        return None
    return Scope(writes, planner.reads.of_store - writes)


@contextlib.contextmanager
def claimed(
    scope: Scope, planner: Planner, identifier: Identifier, reporter: Reporter
) -> Iterator[Claim]:
    """The claim on the output. An input store is claimed too, so that no run replaces it."""
    claim = Claim(identifier.final, scope, reporter.say)
    opened = identifier.opened
    with contextlib.ExitStack() as held:
        take(claim, held)
        read = opened.snapshot if isinstance(opened, StoreSurvey) else None
        if read and not (read.manifest.is_copy or planner.target.is_input):
            # What is read of a store that cannot be claimed is checked anyway.
            with contextlib.suppress(ReadOnlyStore, MayNotDelete):
                take(Claim(read.store, Scope(reads=planner.reads.of_input), reporter.say), held)
        yield claim


def take(claim: Claim, held: contextlib.ExitStack) -> Fence:
    try:
        return held.enter_context(claim)
    except OSError as error:
        if isinstance(error, MayNotDelete | FileInUse):
            raise
        if isinstance(error, PermissionError) or error.errno == errno.EROFS:
            raise ReadOnlyStore(str(error)) from error
        raise
