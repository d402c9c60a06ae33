"""Dask loads this into each scheduler and worker that pcdask starts, to close their pages."""

from typing import Any

import dask

from pcdask._files.own_user import refuse_other_users


def preloads(role: str) -> list[str]:
    """For a "scheduler" or a "worker": this module, after those of the user's own settings."""
    given = dask.config.get(f"distributed.{role}.preload", None) or []
    return [*([given] if isinstance(given, str) else given), __name__]


async def dask_setup(node: Any) -> None:
    if server := getattr(node, "http_server", None):
        refuse_other_users(server)
        await server.close_all_connections()  # any that came before the guard
