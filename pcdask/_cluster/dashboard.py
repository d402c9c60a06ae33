"""The whole run, on the status page of Dask's dashboard, which knows only the tasks in hand."""

import html
from functools import partial
from typing import Any

from pcdask._activity import Activity, duration

KEY = "pcdask-runs"  # in the scheduler's metadata: what each run last said
REFRESH_SECONDS = 0.5
_PAGE = """{% extends "status.html" %}{% block content %}{% from macros import embed %}
<div style="display: flex; flex-direction: column; height: 100%">
<div style="flex: none; max-height: 40%; overflow-y: auto">{{ embed(roots.whole_run) }}</div>
<div style="flex: 1; min-height: 0">{{ super() }}</div>
</div>{% endblock %}"""
_STYLE = "td, th {padding: 1px 12px; text-align: left; white-space: nowrap} progress {width: 30vw}"


def entry(activity: Activity, ending: str, client: str) -> dict[str, Any]:
    """What a run tells the scheduler. `ending` is empty while it goes."""
    progress = activity.progress()
    return {
        "passes": progress.passes,
        "percent": 100 if ending == "finished" else progress.percent,
        "seconds_left": progress.seconds_left,
        "waiting": activity.waiting,
        "ending": ending,
        "client": client,
    }


def _row(sweep: dict[str, Any], has_ended: bool) -> str:
    done = sweep["done"]
    total = max(sweep["total"], 1)
    rate = sweep["tasks_a_minute"]
    cells = (
        html.escape(sweep["label"]),
        f'<progress value="{sweep["percent"]}" max="100"></progress>',
        f"{sweep['percent']}%",
        f"{done} of {total}",
        f"{rate:,.1f}" if rate else "",
        "done" if done >= total else "" if has_ended else duration(sweep["seconds_left"]),
    )
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"


def _ending(run: dict[str, Any], scheduler: Any) -> str:
    return str(run["ending"] or ("" if run["client"] in scheduler.clients else "stopped"))


def _table(run: dict[str, Any], ending: str) -> str:
    if ending:
        now = ending
    elif run["waiting"]:
        now = f"waiting for workers: {run['waiting']}"
    else:
        now = f"{duration(run['seconds_left'])} left"
    if run["percent"] is not None:
        now = f"{run['percent']}%, {now}"
    heads = (
        "Stage",
        f"The whole run: {html.escape(now)}",
        "Done",
        "Tasks",
        "Tasks per minute",
        "Ends in",
    )
    head = "".join(f"<th>{text}</th>" for text in heads)
    rows = "".join(_row(sweep, bool(ending)) for sweep in run["passes"])
    return f"<table><tr>{head}</tr>{rows}</table>"


def _add_panel(scheduler: Any, template: Any, document: Any) -> None:
    from bokeh.models import Div

    panel = Div(name="whole_run", stylesheets=[_STYLE], disable_math=True)

    def update() -> None:
        runs = scheduler.get_metadata([KEY], {}).values()
        panel.text = "".join(_table(run, _ending(run, scheduler)) for run in runs)

    update()
    document.add_root(panel)
    document.add_periodic_callback(update, 1000 * REFRESH_SECONDS)
    document.template = template


def _status_pages(scheduler: Any) -> list[Any]:
    servers = scheduler.http_application.applications
    return [s.applications["/status"] for s in servers if "/status" in getattr(s, "app_paths", ())]


def install(dask_scheduler: Any) -> None:
    """Runs on the scheduler as a run begins. Runs that have ended leave the panel then.

    Dask has no public way to add to that page. If this fails, the page stays as Dask made it.
    """
    from bokeh.application.handlers.function import FunctionHandler
    from distributed.dashboard.components.scheduler import env

    runs = dask_scheduler.task_metadata.get(KEY)
    going = {name: run for name, run in (runs or {}).items() if not _ending(run, dask_scheduler)}
    dask_scheduler.set_metadata([KEY], going)
    for page in _status_pages(dask_scheduler) if runs is None else ():
        add_panel = partial(_add_panel, dask_scheduler, env.from_string(_PAGE))
        page.application.add(FunctionHandler(add_panel))


def is_watched(dask_scheduler: Any) -> bool:
    return any(page.sessions for page in _status_pages(dask_scheduler))
