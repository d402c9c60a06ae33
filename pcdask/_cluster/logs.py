"""Where a run's batch jobs leave their files."""

import contextlib
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from pcdask._cluster.queues import number_of


@dataclass(frozen=True)
class Logs:
    """The folder of one run's job logs, scripts and keys."""

    directory: Path
    run_id: str

    @property
    def folder(self) -> Path:
        """Jobs start here, so it gets the queue's own logs, and what a submission froze."""
        return self.directory / f"run-{self.run_id}"

    def make(self) -> str:
        self.directory.mkdir(parents=True, exist_ok=True)
        self.folder.mkdir(0o700, exist_ok=True)
        return str(self.folder)

    def of(self, role: str, job_id: str) -> Path:
        return self.directory / f"{role}-{number_of(job_id)}.log"

    def last_words(self, role: str, job_id: str) -> str:
        number = number_of(job_id).partition(".")[0]
        early = [path for path in self.folder.glob("*") if number in re.findall(r"\d+", path.name)]
        for path in (self.of(role, job_id), *early):
            with contextlib.suppress(OSError):
                if lines := path.read_text(errors="replace").strip().splitlines():
                    return f"{path} ends with: {lines[-1]}"
        return f"Job {job_id} left no log. Check that the nodes can write to {self.directory}."

    @property
    def key_prefix(self) -> str:
        return f".keys-{self.run_id}-"

    def remove_keys(self, keys: str | None) -> None:
        if keys and Path(keys).name.startswith(self.key_prefix):
            shutil.rmtree(keys, ignore_errors=True)

    def tidy(self) -> None:
        """A job's own log is elsewhere, so the queue's is empty unless the job failed to start."""
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                if path.suffix == ".sh" or not path.stat().st_size:
                    path.unlink()
            self.folder.rmdir()
