"""workflow and submit."""

import os
import shlex
from argparse import Namespace

from pcdask._cli.parser import Parser, add_cluster, cluster_of
from pcdask._errors import PcdaskError


def workflow_flags(parser: Parser) -> None:
    parser.add_argument("file", help="a workflow; see workflows/")
    add_cluster(parser)


def workflow(arguments: Namespace) -> None:
    from pcdask._workflow.workflow import Workflow

    flow = Workflow.read(arguments.file, arguments.overwrite)
    cluster, reporter = cluster_of(arguments)
    if arguments.dry_run:
        with cluster:
            print(flow.plan(cluster, reporter))
    else:
        print("\n".join(flow.run(cluster, reporter)))


def submit_flags(parser: Parser) -> None:
    parser.add_argument("file", help="a workflow; see workflows/")
    parser.add_argument(
        "--cluster", required=True, metavar="FILE", help="a cluster file with a jobqueue section"
    )
    parser.add_argument("--report", metavar="FILE.html", help="save Dask's performance report")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace what other parameters or input made"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan and the job scripts, and stop"
    )


def submit(arguments: Namespace) -> None:
    from pcdask._cluster.config import read_cluster_file
    from pcdask._cluster.jobqueue import BatchQueue
    from pcdask._report import Reporter
    from pcdask._workflow.workflow import Workflow

    flow, reporter = Workflow.read(arguments.file, arguments.overwrite), Reporter()
    queue = read_cluster_file(arguments.cluster, reporter)
    if not isinstance(queue, BatchQueue):
        raise PcdaskError(
            f"{arguments.cluster} names no batch queue. Use it with pcdask workflow, or give it a "
            "jobqueue section."
        )
    plan = flow.plan(queue, reporter)
    command = [
        "workflow",
        os.path.abspath(arguments.file),
        "--cluster",
        os.path.abspath(arguments.cluster),
    ]
    command += ["--report", os.path.abspath(arguments.report)] if arguments.report else []
    script = queue.driver_script(command + (["--overwrite"] if arguments.overwrite else []))
    if arguments.dry_run:
        print(
            f"{plan}\n\n# ---- The driver's job ----\n{script}\n# ---- Each worker job "
            f"----\n{queue.worker_script()}"
        )
        return
    reporter.say(plan)
    driver, *spares = queue.submit(script)
    print(
        f"Submitted job {driver}"
        + (f", and {' and '.join(spares)} to resume it if it fails." if spares else ".")
    )
    reporter.say(
        f"Logs, with the dashboard's address: {queue.log_directory}\nProgress: pcdask status "
        f"{shlex.quote(str(flow.job.output))}"
    )
