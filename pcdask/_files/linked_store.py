"""Zarr's store on a disk, which would read a link that leads nowhere as no-data."""

from typing import Any

from zarr.storage import LocalStore

from pcdask._files.system import refuse_dangling


class LinkCheckingStore(LocalStore):
    """A chunk is absent only if nothing on the way to it is a dangling link."""

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        found = await super().get(key, *arguments, **options)
        if found is None:
            steps = key.split("/")
            # Zarr also looks for an array inside each file of the root, such as notes.txt.
            first = 2 if len(steps) > 1 and "." in steps[0] else 1
            for depth in range(first, len(steps) + 1):
                refuse_dangling(self.root.joinpath(*steps[:depth]))
        return found
