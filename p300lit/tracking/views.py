"""Saved views of the MLflow UI. Each is a tag of the experiment that holds the page's state as JSON."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from p300lit.files import digest

PREFIX, VIEW = "mlflow.sharedViewState.", "p300lit"  # `ui` links to this one
TRAINING_MODE = "workflowType=machine_learning"  # without it, a link opens the UI for language models
MOST_SUBJECTS = 60
Chart = dict[str, Any]
_CURRENT = "tags.superseded IS NULL"
_WIDE_COLUMNS = {  # in pixels; the others are narrow, so that a search's parameters fit a laptop's screen
    "attributes.`Run Name`": 200,
    "attributes.`Models`": 200,
    "metrics.`test_auc_sd`": 110,
    "metrics.`test_balanced_accuracy`": 190,
}


def _bars(metric: str) -> Chart:
    return {"type": "BAR", "metricKey": metric, "displayName": metric}


def _curves() -> list[Chart]:
    return [_line(f"epoch_{name}") for name in ("val_auc", "val_loss", "train_loss")]


def _line(metric: str) -> Chart:
    axes = {"xAxisKey": "step", "xAxisScaleType": "linear", "scaleType": "linear", "yAxisKey": "metric", "range": {}}
    return {"type": "LINE", "metricKey": metric, "displayName": metric, "lineSmoothness": 0} | axes


def _search_charts(searches: Mapping[str, Sequence[str]]) -> dict[str, list[Chart]]:
    """Parallel coordinates draw only the runs that have every axis, so each set of parameters gets its own."""
    parallel = {"type": "PARALLEL", "selectedMetrics": ["score"], "showAllRuns": True}
    scatter = {"type": "SCATTER", "yaxis": {"key": "score", "type": "METRIC"}}
    sections: dict[str, list[Chart]] = {
        "Parallel coordinates": [
            parallel | {"selectedParams": names} for names in dict.fromkeys(map(tuple, searches.values()))
        ],
        "Score by parameter": [scatter | {"xaxis": {"key": name, "type": "PARAM"}} for name in _parameters(searches)],
    }
    return sections | {"Learning curves": _curves()}


def _parameters(searches: Mapping[str, Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in searches.values() for name in names))


def _columns(kind: str, *names: str) -> list[str]:
    return [f"{kind}.`{name}`" for name in names]


def _is(tag: str, value: str) -> str:
    """MLflow's filters have two kinds of quotes, and no escapes."""
    if "'" in value:
        return f'tags.{tag} = "{value}"'
    return f"tags.{tag} = '{value}'"


def _view(
    name: str, only: Sequence[str], order: str, ascending: bool, columns: list[str], charts: Mapping[str, list[Chart]]
) -> str:
    cards = [
        chart | {"uuid": f"{section} {i}", "metricSectionId": section, "runsCountToCompare": 100}
        for section, section_charts in charts.items()
        for i, chart in enumerate(section_charts)
    ]
    sections = [
        {"uuid": section, "name": section, "display": True, "columns": min(len(section_charts), 3)}
        for section, section_charts in charts.items()
    ]
    # The UI adds a chart for every other metric to this section, which stays shut.
    sections.append({"uuid": "rest", "name": "Model metrics", "display": False})
    state = {
        "searchFilter": " and ".join(only),
        "orderByKey": order,
        "orderByAsc": ascending,
        "selectedColumns": columns,
        "columnOrder": ["attributes.`Run Name`", *columns, "runDateAndNestInfo"],
        "columnWidths": dict.fromkeys(columns, 86) | _WIDE_COLUMNS,
        "runsHiddenMode": "SHOW_ALL",
        "compareRunCharts": cards,
        "compareRunSections": sections,
        "isAccordionReordered": True,
    }
    text = json.dumps(state, separators=(",", ":"))
    if len(text) > 4000:  # older servers cut a tag at 5000
        text = "deflate;" + base64.b64encode(zlib.compress(text.encode())).decode()
    return json.dumps({"name": name, "createdAt": 0, "state": text})


def saved_views(
    searches: Mapping[str, Sequence[str]],
    minimize: bool,
    subjects: Sequence[str],
    has_sizes: bool,
    has_units: bool,
    part_tags: Sequence[str] = (),
) -> dict[str, str]:
    """The experiment's tags. `searches` has each searched model's parameters, and `part_tags` tell parts apart."""
    part = _columns("tags", *part_tags)
    place = list(part)
    if subjects:
        place += _columns("tags", "subject")
    if has_sizes:
        place += _columns("tags", "calibration")
    model, (score, auc) = _columns("tags", "model"), _columns("metrics", "score", "test_auc")
    scores = [auc, *_columns("metrics", "test_auc_sd", "test_balanced_accuracy"), score]
    charts = {"Scores": [_bars("test_auc")], "Learning curves": _curves()}
    summary = {"Scores": [_bars("test_auc"), *[_line("calibration_test_auc")] * has_sizes]}

    def trials(name: str, searched: Mapping[str, Sequence[str]], *only: str) -> str:
        columns = [score, auc, *_columns("params", *_parameters(searched)), *model * (len(searched) > 1), *place]
        columns += _columns("tags", "state")
        return _view(name, [_is("stage", "trial"), *only, _CURRENT], score, minimize, columns, _search_charts(searched))

    def results(name: str, order: str, *only: str) -> str:
        filters = [_is("winner", "true"), *only, _CURRENT]
        return _view(name, filters, order, order != auc, [*scores, *model, *place], charts)

    views = {"trials": trials("Trials", searches)} if searches else {}
    views["models"] = _view(
        "Models", [_is("stage", "model"), _CURRENT], auc, False, [*scores, *part], summary if has_units else charts
    )
    views["results"] = results("Test results", auc)
    of_any_run = [*scores, "tags.`state`", "attributes.`Models`"]
    views["all"] = _view("All runs, nested", [], "attributes.start_time", False, of_any_run, charts)
    for name, searched in searches.items() if len(searches) > 1 else ():
        views[f"trials-{digest(name)[:8]}"] = trials(f"Trials of {name}", {name: searched}, _is("model", name))
    for name in subjects[:MOST_SUBJECTS]:
        order = "tags.`calibration`" if has_sizes else auc
        views[f"subject-{digest(name)[:8]}"] = results(f"Subject {name}", order, _is("subject", name))
    first = next(iter(views))
    return {PREFIX + (VIEW if key == first else f"{VIEW}-{key}"): view for key, view in views.items()}
