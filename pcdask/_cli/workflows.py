"""workflow and submit."""

import shlex
from argparse import SUPPRESS, Namespace
from pathlib import Path

from pcdask._cli.parser import STORED, Parser, add_cluster, add_overwrite, cluster_of, command_line


def workflow_flags(parser: Parser) -> None:
    parser.add_argument("file", help="a workflow; see workflows/")
    parser.add_argument("--submitted", help=SUPPRESS)  # the id of the run that this job drives
    add_cluster(parser)


def workflow(arguments: Namespace) -> None:
    from pcdask._runs.journal import FINISHED, Journal
    from pcdask._workflow.workflow import Workflow

    if arguments.submitted and Path(arguments.file).with_name(FINISHED).exists():
        print("The run has finished, so this spare does nothing.")
        return
    flow = Workflow.read(arguments.file, arguments.overwrite)
    submitted = None
    if arguments.submitted:
        from pcdask._workflow.submission import submitted_run

        submitted = submitted_run(flow.output, arguments.submitted)
    cluster, reporter = cluster_of(arguments, flow.files)
    if arguments.dry_run:
        with cluster:
            for text in flow.plans(cluster, reporter):
                print(text)
        return
    journal = Journal(flow.output, reporter, command_line(arguments), submitted)
    print("\n".join(flow.run(cluster, reporter, journal)))


def submit_flags(parser: Parser) -> None:
    parser.add_argument("file", help="a workflow; see workflows/")
    parser.add_argument(
        "--cluster", required=True, metavar="FILE", help="a cluster file with a jobqueue section"
    )
    parser.add_argument("--report", metavar="FILE.html", help="save Dask's performance report")
    add_overwrite(parser, STORED)
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan and the job scripts, and stop"
    )


def submit(arguments: Namespace) -> None:
    from pcdask._report import Reporter
    from pcdask._workflow.submission import Submission

    a = arguments
    reporter = Reporter()
    submission = Submission(a.file, a.cluster, a.report, a.overwrite, reporter)
    if a.dry_run:
        scripts = (f"# ---- {name} ----\n{text}" for name, text in submission.scripts.items())
        print("\n".join([submission.plan, "", *scripts]))
        return
    reporter.say(submission.plan)
    driver, *spares = submission.send()
    print(
        f"Submitted job {driver}"
        + (f", and {' and '.join(spares)} to resume it if it fails." if spares else ".")
    )
    store = shlex.quote(str(submission.output))
    reporter.say(
        f"Logs: {submission.logs.directory}\nProgress: pcdask status {store}\n"
        f"To stop it: pcdask cancel {store}"
    )
