"""A cluster of Dask Gateway: a new one for this run, or one that is running already."""

from dataclasses import replace
from typing import Any

from distributed import Client

from pcdask._cluster.base import Capacity
from pcdask._cluster.distributed import DaskCluster
from pcdask._errors import PcdaskError, cause_of, import_extra
from pcdask._files.location import redact
from pcdask._files.outputs import OutputFile
from pcdask._report import Reporter

_SERVER_KEYS = ("address", "proxy_address", "public_address", "auth")
_USUAL_WORKERS = 4
_USED: list[Any] = []  # a closed cluster prints a traceback if it is collected before the exit


class Gateway(DaskCluster):
    """What `options` leaves out of the server's address comes from the user's Dask settings."""

    spans_hosts = True

    def __init__(
        self, options: dict[str, Any], reporter: Reporter, report: OutputFile | None
    ) -> None:
        super().__init__(reporter, report)
        self._library = import_extra("dask_gateway", "gateway", "Dask Gateway")
        self._options = options
        self._name = options.get("name")
        self._workers = options.get("workers", _USUAL_WORKERS)
        if self._name and options.keys() & {"workers", "options"}:
            raise PcdaskError(
                "gateway.name joins a cluster as it is. Leave out workers and options, or the name."
            )

    def connect(self) -> Client:
        server = {key: self._options[key] for key in _SERVER_KEYS if key in self._options}
        kind = self._library.GatewayCluster
        try:
            if self._name:
                cluster = self._close_at_exit(kind.from_name(self._name, **server))
            else:
                cluster = self._close_at_exit(kind(**server, **self._options.get("options", {})))
                cluster.scale(self._workers)
            _USED.append(cluster)
            return self._close_at_exit(cluster.get_client(set_as_default=False))
        except Exception as error:  # its errors have no class in common
            wanted = f"the cluster {self._name}" if self._name else "a cluster"
            raise PcdaskError(
                f"Dask Gateway did not give {wanted} ({redact(cause_of(error))}). Check the "
                "gateway section of the cluster file, and that you are signed in."
            ) from None

    def capacity(self) -> Capacity:
        """A new cluster is planned for with all its workers, though only one has come."""
        found = super().capacity()
        return found if self._name else replace(found, workers=self._workers)
