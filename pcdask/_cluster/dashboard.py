"""The whole run, on the status page of Dask's dashboard, which knows only the tasks in hand."""

import html
from functools import partial
from typing import Any

from pcdask._activity import duration

KEY = "pcdask-runs"  # in the scheduler's metadata: what each run last said
_PAGE = """{% extends "status.html" %}{% block content %}{% from macros import embed %}
<div style="display: flex; flex-direction: column; height: 100%">
<div style="flex: none; max-height: 40%; overflow-y: auto">{{ embed(roots.whole_run) }}</div>
<div style="flex: 1; min-height: 0">{{ super() }}</div>
</div>{% endblock %}"""
_STYLE = "td, th {padding: 1px 12px; text-align: left; white-space: nowrap} progress {width: 30vw}"


def _row(sweep: dict[str, Any]) -> str:
    done = sweep["done"]
    total = max(sweep["total"], 1)
    rate = sweep["tasks_a_minute"]
    cells = (
        html.escape(sweep["label"]),
        f'<progress value="{sweep["percent"]}" max="100"></progress>',
        f"{sweep['percent']}%",
        f"{done} of {total}",
        f"{rate:,.1f}" if rate else "",
        "done" if done >= total else duration(sweep["seconds_left"]),
    )
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"


def _table(run: dict[str, Any]) -> str:
    left = duration(max((sweep["seconds_left"] for sweep in run["passes"]), default=0))
    now = f"waiting for workers: {run['waiting']}" if run["waiting"] else f"{left} left"
    heads = (
        "Stage",
        f"The whole run: {html.escape(now)}",
        "Done",
        "Tasks",
        "Tasks per minute",
        "Ends in",
    )
    head = "".join(f"<th>{text}</th>" for text in heads)
    return f"<table><tr>{head}</tr>{''.join(map(_row, run['passes']))}</table>"


def _add_panel(scheduler: Any, template: Any, document: Any) -> None:
    from bokeh.models import Div

    panel = Div(name="whole_run", stylesheets=[_STYLE], disable_math=True)

    def update() -> None:
        runs = scheduler.get_metadata([KEY], {}).values()
        panel.text = "".join(_table(run) for run in runs if run)

    update()
    document.add_root(panel)
    document.add_periodic_callback(update, 1000)
    document.template = template


def install(dask_scheduler: Any) -> None:
    """Runs on the scheduler. The panel is empty while no run is going.

    Dask has no public way to add to that page. If this fails, the page stays as Dask made it.
    """
    from bokeh.application.handlers.function import FunctionHandler
    from distributed.dashboard.components.scheduler import env

    if KEY in dask_scheduler.task_metadata:
        return
    dask_scheduler.set_metadata([KEY], {})
    for application in dask_scheduler.http_application.applications:
        if "/status" in getattr(application, "app_paths", ()):
            page = application.applications["/status"].application
            page.add(FunctionHandler(partial(_add_panel, dask_scheduler, env.from_string(_PAGE))))
