import csv
import io
import os
import shutil
import time
import xml.etree.ElementTree as ET
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

import forking
import pytest
from helpers import (
    NETWORK,
    SWEEP,
    assert_stores_agree,
    changed,
    mlflow_client,
    mlflow_runs,
    need,
    run,
    simulated_raws,
    start,
)
from playwright.sync_api import expect, sync_playwright

import p300lit
from p300lit.analysis.finding import find_study
from p300lit.data.readers.datasets.simulate import SPELLER
from p300lit.report.figures.drawing import wrapped
from p300lit.report.page import figures_of
from p300lit.report.sections import section
from p300lit.tracking import ui
from p300lit.tracking.workspace import Workspace

MODEL, SUBJECT = "<script>alert(1)</script> & 5%_$x^{$", "=cmd|<img src=//127.0.0.1/x>"
MODE = "localStorage.getItem('mlflow.workflowType_v1')"


@pytest.fixture(scope="module")
def studied(new_workspace):
    """A study with every section of the report, and with names that are code in HTML, LaTeX and spreadsheets."""
    workspace, raws = new_workspace(), simulated_raws(subjects=2, paradigm="speller", flashes=240)
    study = {
        "name": "all",
        "data": {"speller": {"matrix": list(map("".join, SPELLER.matrix)), "codes": "columns-first"}},
        "protocol": {"kind": "holdout", "test": {"run": 2}, "calibration": [0, "all"]},
        "models": {MODEL: "blda", "net": NETWORK | {"transfer": True}},
        "compare": {"test": "permutation"},
        "published": {"source": "A paper", "figures": {MODEL: {"auc": 0.7}, "net": {"auc": 0.7}}},
    }
    run(study, workspace, recordings={SUBJECT: raws["s1"], "b": raws["s2"]})
    search = {"dropout": {"low": 0.0, "high": 0.6}, "pooling": ["avg", "max"]}
    run(changed(SWEEP, sweep={"trials": 6, "pruner": "none"}), workspace, {"models.net.search": search}, report=True)
    return workspace


@pytest.fixture(scope="module")
def browser():
    path = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with sync_playwright() as playwright, patch.object(ui, "subprocess", forking.SUBPROCESS):
        yield playwright.chromium.launch(executable_path=path)


def test_the_report_opens_offline_and_names_stay_text(studied, browser, cli):
    cli("report", "all", "--workspace", studied, "--export", "parts")
    page, events = browser.new_page(offline=True), []
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, events.append)
    page.goto(address := Path("all.html").resolve().as_uri())
    assert events == [address]
    titles = [
        "The answer",
        "The data",
        "The responses",
        "Scores",
        "Spelling",
        "What the models rely on",
        "Methods",
        "References",
    ]
    assert page.locator("h2").all_inner_texts() == titles
    assert (
        page.evaluate("[...document.images].filter(image => image.naturalWidth).length")
        == len(list(Path("parts").glob("*.svg")))
        == 12
    )
    answer = page.locator("#section-1").inner_text()
    assert all(
        text in answer for text in (MODEL, "cannot be told from noise", "Published for", "not the paper's full set")
    )
    assert all(text in answer for text in ("2 subjects are too few", "biased upwards", "one seed for all subjects"))
    assert "no test: needs repeats" in page.locator("#section-4").inner_text()
    assert SUBJECT in page.locator("#section-2").inner_text()

    cells = [cell for row in csv.reader(io.StringIO(Path("parts/results.csv").read_text("utf-8"))) for cell in row]
    assert (f"'{SUBJECT}" in cells, SUBJECT in cells) == (True, False)
    assert r"\& 5\%\_\$x\textasciicircum{}\{\$" in Path("parts/results.tex").read_text("utf-8")
    assert not [
        node for file in Path("parts").glob("*.svg") for node in ET.parse(file).iter() if "script" in node.tag[-6:]
    ]


def test_the_parent_run_has_the_summary_plots_and_report(studied):
    (parent,) = mlflow_runs(studied, "s", stage="model", model="net")
    folder = Path(mlflow_client(studied).download_artifacts(parent.info.run_id, ""))
    assert {"report.html", "summary.csv", "study.yaml", "sweep-net.svg", "slices-net.svg"} <= {
        p.name for p in folder.rglob("*")
    }
    assert "The trials by each parameter." in (folder / "report.html").read_text("utf-8")


def test_a_report_of_a_study_that_is_still_running(workspace, tmp_path):
    pages = []

    def look(model, done, total):
        if (model, done) == ("net", 3) and not pages:
            pages.append(p300lit.write_report("s", tmp_path / "a.html", workspace=workspace).read_text("utf-8"))

    run(SWEEP, workspace, progress=look)
    assert all(
        text in pages[0] for text in ("lda has a test AUC of", "The study is not finished", "No results yet for net")
    )


def test_comparisons_on_the_command_line(studied, cli):
    assert "corrected-t" in cli("results", "s", "--compare", "--workspace", studied).stdout
    assert cli("results", "s", "--format", "latex", "--workspace", studied).stdout.startswith(r"\begin{tabular}")


def local_page(browser):
    page = browser.new_page(viewport={"width": 1280, "height": 1000})
    page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
    page.set_default_timeout(90_000)
    expect.set_options(timeout=90_000)
    return page


def test_the_mlflow_ui_opens_on_trials_with_charts_and_nests_and_compares(studied, browser):
    with ui.mlflow_ui(Workspace(studied), None, "s", None) as (link, _):
        page = local_page(browser)
        page.goto(link)
        for name in ("score", "dropout", "pooling"):
            expect(page.get_by_test_id(f"sort-header-{name}")).to_be_in_viewport(ratio=1)
        page.set_viewport_size({"width": 1700, "height": 1000})
        ranked = sorted(mlflow_runs(studied, "s", stage="trial"), key=lambda run: -run.data.metrics["score"])
        for i, trial in enumerate(ranked):
            cell = page.locator(f'.ag-row[row-index="{i}"] [col-id="metrics.`score`"]')
            expect(cell).to_contain_text(str(trial.data.metrics["score"])[:6])
        expect(page.get_by_test_id("datasets-select-dropdown")).to_be_enabled()
        page.goto(page.url + "&compareRunsMode=CHART")
        expect(page.locator(".parcoords .dimension")).to_contain_text(["dropout", "pooling", "score"])
        page.wait_for_function(
            """() => [...document.querySelectorAll('.parcoords canvas')].some(
                c => c.width && c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(Boolean))"""
        )
        expect(page.get_by_text("dropout vs. score")).to_be_attached()
        page.go_back()
        page.get_by_test_id("saved-views-trigger").click()
        page.get_by_text("All runs, nested").click()
        parent = page.locator(".ag-row", has=page.get_by_role("link", name="net", exact=True))
        parent.locator("button").first.click()
        trial_link = page.get_by_role("link", name="net trial")
        trials = page.locator(".ag-pinned-left-cols-container .ag-row", has=trial_link)
        expect(trials).to_have_count(6)
        winners_model = page.locator(".ag-center-cols-container .ag-row", has=trial_link)
        expect(winners_model).to_contain_text([ranked[0].info.run_name])
        for i in (0, 1):
            trials.nth(i).get_by_role("checkbox").first.check()
        page.get_by_role("button", name="Compare").click()
        expect(page.get_by_text("Comparing 2 Runs")).to_be_visible()
        assert "machine_learning" in page.evaluate(MODE)
        expect(page.get_by_text("Evaluation runs")).to_have_count(0)
        expect(
            page.get_by_role("cell", name="dropout").or_(page.get_by_role("rowheader", name="dropout")).first
        ).to_be_attached()
        page.go_back()
        page.get_by_role("link", name="net", exact=True).click()
        expect(page.get_by_text("The search of net chose dropout").first).to_be_visible()
        expect(page.get_by_text("Evaluation runs")).to_have_count(0)  # an entry of the mode "GenAI"
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("study.yaml").first.click()
        expect(page.get_by_text("monte-carlo").first).to_be_visible()


@contextmanager
def served(cli, monkeypatch, *words):
    """The link that `p300lit ui` prints, and what it says, while its server runs."""
    name = "optuna_ui" if "--optuna" in words else "mlflow_ui"
    serve = getattr(ui, name)
    with ExitStack() as stack:
        monkeypatch.setattr(ui, name, lambda *given: nullcontext((stack.enter_context(serve(*given))[0], int)))
        result = cli("ui", *words)
        yield result.stdout.strip(), result.stderr


def test_the_optuna_dashboard_opens_on_the_search_with_its_metric(studied, browser, cli, monkeypatch):
    with served(cli, monkeypatch, "s", "--optuna", "--workspace", studied) as (link, said):
        page = local_page(browser)
        page.goto(link)
        expect(page.get_by_text("s/net").first).to_be_visible()
        expect(page.get_by_text("val_auc").first).to_be_attached()
        page.goto(f"{link}/note")
        expect(page.get_by_text("p300lit importance").first).to_be_visible()
    assert "`p300lit importance`" in said


def test_the_ui_shows_the_trial_of_a_killed_search_as_killed(workspace, browser, cli, monkeypatch):
    study = changed(SWEEP, sweep={"trials": 500}, models={"net": SWEEP["models"]["net"]})
    study["models"]["net"]["params"] = {"max_epochs": 100_000, "patience": None}
    with start(study, workspace, "--workers", "1") as process:
        while not (list(workspace.glob("studies/s/*.searched.json")) and mlflow_runs(workspace, "s", stage="trial")):
            assert process.poll() is None
            time.sleep(0.2)
        process.kill()
    assert {one.info.status for one in mlflow_runs(workspace, "s")} == {"RUNNING"}
    with served(cli, monkeypatch, "--workspace", workspace) as (link, _):
        page = local_page(browser)
        page.goto(link)
        expect(page.locator(".ag-row").get_by_text("killed", exact=True)).to_be_visible()
    assert_stores_agree(workspace, "s")


def test_the_report_can_be_read_on_a_phone_and_is_whole_in_print(studied, browser, tmp_path, monkeypatch):
    monkeypatch.setattr(section, "MOST_OPEN_ROWS", 0)
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(p300lit.write_report("all", tmp_path / "all.html", workspace=studied).as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert (
        page.evaluate(
            "Math.min(...[...document.images].map(image => image.getBoundingClientRect().width / image.naturalWidth))"
        )
        > 0.75
    )
    folded = page.locator("details:not([open]) td[data-title=Verdict]").first
    assert not folded.is_visible()
    page.emulate_media(media="print")
    assert folded.evaluate("cell => cell.checkVisibility()")
    page.emulate_media(media="screen")
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    assert (
        page.evaluate("Math.max(...[...document.querySelectorAll('td')].map(td => td.getBoundingClientRect().right))")
        <= 390
    )


def test_figures_say_their_size_and_tell_long_names_apart(studied):
    figures = figures_of(find_study(Workspace(studied), "all"))
    assert all("All calibration flashes" in figures[name].get_suptitle() for name in ("ranking", "roc", "by-subject"))
    assert wrapped("x" * 40 + "a") != wrapped("x" * 40 + "b")


def test_a_workspace_that_cannot_be_written_is_called_so(studied, cli, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    assert "is read-only" in cli("run", "quickstart", "--workspace", studied, code=2).stderr
    assert "has the highest test AUC" in cli("results", "s", "--workspace", studied).stdout
