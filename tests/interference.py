"""The one way in which tests watch a run, disturb it or make it fail."""

import errno
import pkgutil
import threading

# Each step that a test may interfere with. Only this table knows where they are.
STEPS = {
    "read headers": "_formats.segy.reader:read_headers",
    "scan headers": "_formats.segy.index:scan_batch",
    "decode traces": "_formats.segy.tile:TileReader._decode",
    "claim": "_store.claims:Claim.__enter__",
    "summarise": "_pipeline.stages.attributes:BlockTask.summarise",
    "measure noise": "_pipeline.stages.attributes:BlockTask.survey_noise",
    "compute": "_pipeline.stages.attributes:BlockTask.compute",
    "find crests": "_structure.faults.finding.tasks:find_crests",
    "write block": "_store.drafts:Draft.write",
    "write shard": "_store.shards:Shards.write",
    "publish": "_store.drafts:Draft.publish",
    "save manifest": "_store.store:Store.save",
    "swap stores": "_store.replacement:swap",
    "write": "_store.fence:Fence.write",
    "move": "_store.fence:Fence.move",
    "remove": "_store.fence:Fence.remove",
    "export tile": "_formats.segy.writer:_Writer.lines",
    "finish file": "_files.outputs:OutputFile.put_in_place",
    "save record": "_runs.record:Run.save",
}
DISK_FULL = OSError(errno.ENOSPC, "Injected")


class Interference:
    """Notes the arguments of each call of a step in `calls`, and acts before some of them.

    The action is an error to raise, or a function of those arguments. It spares the first `after`
    calls, or all but those that are numbered in `at`. Calls that `only` refuses are not counted.
    """

    def __init__(self, step, action=None, *, after=0, at=None, only=None):
        self.calls = []
        self._owner, self._name = _place_of(step)
        self._real = real = getattr(self._owner, self._name)
        lock = threading.Lock()

        def instead(*arguments, **options):
            if only is None or only(*arguments):
                with lock:
                    number = len(self.calls)
                    self.calls.append(arguments)
                if number >= after if at is None else number in at:
                    _act(action, arguments)
            return real(*arguments, **options)

        setattr(self._owner, self._name, instead)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._real:
            setattr(self._owner, self._name, self._real)
            self._real = None


def _place_of(step):
    module, _, path = STEPS[step].partition(":")
    owner, _, name = path.rpartition(".")
    return pkgutil.resolve_name(f"pcdask.{module}:{owner}"), name


def _act(action, arguments):
    if isinstance(action, BaseException):
        raise type(action)(*action.args)  # a new one, since a raised error keeps its frames alive
    if action:
        action(*arguments)


def of_variable(name):
    """For `only`, with the steps that take a draft."""
    return lambda draft, *_: draft.name == name
