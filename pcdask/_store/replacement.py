"""Replace all that a store holds by what its replacement does. Its folder stays where it is."""

from pcdask._store.derived import kind_folders, remove_unedited
from pcdask._store.fence import Fence
from pcdask._store.layout import METADATA
from pcdask._store.store import PRIVATE, Store


def swap(fence: Fence, store: Store) -> None:
    """Under a claim on the whole store. Once begun, it can be finished by any later run."""
    new = store.replacement
    manifest = store.manifest()
    if not (manifest and manifest.swapping):
        manifest = new.manifest()
        assert manifest
        manifest.swapping = True
        store.save(fence, manifest)
    fence.remove(store.location / METADATA)  # plain xarray must not open a mixture
    for leftover in (store.drafts, store.trace_index):
        fence.remove(leftover)
    named = {*manifest.frame, *manifest.records}
    for name in set(store.arrays()) - named:
        fence.remove(store.location / name)
    for name in new.arrays():
        fence.move(new.location / name, store.location / name)
    for name in new.tables.names():
        fence.write(store.tables / name, [(new.tables / name).read()])
    for kind in kind_folders():
        old_objects = store.private / kind
        new_objects = new.private / kind
        remove_unedited(fence, old_objects, new_objects.names())
        for name in new_objects.files():
            fence.write(old_objects / name, [(new_objects / name).read()])
    if new.trace_index.exists():
        fence.write(store.trace_index, [new.trace_index.read()])
    remove(fence, new)
    manifest.swapping = False
    store.write_root(fence, manifest)
    store.save(fence, manifest)


def remove(fence: Fence, store: Store) -> None:
    """Remove a store so that, if this is cut short, what is left is still known as one."""
    for name in sorted(
        store.location.names(), key=lambda name: (name == PRIVATE, name == METADATA)
    ):
        fence.remove(store.location / name)
    fence.remove(store.location)
