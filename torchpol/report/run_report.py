"""Writes a run's CSVs, figures and HTML page from its results."""

import shlex
from dataclasses import replace
from pathlib import Path

from torchpol.core.files import write_atomically
from torchpol.report import tables
from torchpol.report.answers import answers
from torchpol.report.figures import experiment_figures
from torchpol.report.layout import located
from torchpol.report.page import Page
from torchpol.report.style import house_style, rendered
from torchpol.results.claims import judge_claims
from torchpol.results.loading import DERIVED_TABLES, Results

FIRST_COLUMNS = ["tracker", "drift", "segment_pdl_db", "snr_db", "trajectories", "symbols"]
FIRST_COLUMNS += ["errors", "counted", "ser", "ser_low", "ser_high"]
MAX_PAGE_LINES = 2000
MAX_TERMINAL_LINES = 24


def overlay(runs: dict[str, Results]) -> Results:
    """Runs of one experiment each are drawn together, whatever those are called."""
    joined = Results()
    is_single = all(len(run.experiments) == 1 for run in runs.values())
    renamed = {"experiment": "overlay"} if is_single else {}
    for name, run in runs.items():
        points = {point.key: replace(point, **renamed) for point in run.points}  # type: ignore[arg-type]
        joined.requests += run.requests
        joined.points += points.values()
        joined.failures += run.failures
        joined.traces |= {points[key].key: trace for key, trace in run.traces.items()}
        joined.results += (
            replace(
                result, point=points[result.point.key], run=name, row=result.row | {"run": name}
            )
            for result in run.results
        )
        for table in DERIVED_TABLES.values():
            getattr(joined, table).extend(r | renamed | {"run": name} for r in getattr(run, table))
    return joined


def _add_experiment(page: Page, loaded: Results, name: str, images: dict[str, bytes]) -> None:
    page.heading(name)
    for table, notes in (found := answers(loaded, name)):
        page.table(table)
        if notes:
            page.text("; ".join(notes))
    for file_name, png in images.items():
        page.image(png, file_name)
    if not (results := loaded.of(name)):
        return
    summaries = tables.ser_tables(results)
    for table in summaries:
        page.table(table, folded=bool(found) or len(loaded.experiments) > 1)
    if notes := tables.mark_notes(summaries, results):
        page.text("; ".join(notes))
    for table in (
        tables.tolerance_table(located(results, loaded.tolerances)),
        tables.ratio_table(located(results, loaded.tolerance_ratios)),
        tables.penalty_table(located(results, loaded.penalties)),
        tables.detail_table(results),
        tables.comparison_table(located(results, loaded.comparisons)),
    ):
        if len(table.lines) > MAX_PAGE_LINES:
            title = f"{table.title} (the first {MAX_PAGE_LINES}; the CSV has all)"
            table = tables.Table(title, table.header, table.lines[:MAX_PAGE_LINES])
        if table.lines:
            page.table(table, folded=True)


def _add_provenance(page: Page, loaded: Results) -> None:
    page.heading("To reproduce it")
    if len(loaded.requests) > 1:
        page.text("Run with one out:")
    page.code("\n".join(dict.fromkeys(shlex.join(request.command) for request in loaded.requests)))
    versions = (", ".join(map(" ".join, request.versions.items())) for request in loaded.requests)
    page.text("; ".join(dict.fromkeys(versions)))


def write_report(loaded: Results, folder: Path) -> dict[str, bytes]:
    """Returns the figures as PNG, by name."""
    claims = judge_claims(loaded)
    rows = [result.row for result in loaded.results]
    write_atomically(folder / "results.csv", tables.csv_text(rows, FIRST_COLUMNS))
    derived = {name: getattr(loaded, table) for name, table in DERIVED_TABLES.items()}
    for name, table_rows in (derived | {"claims": claims}).items():
        if table_rows:
            write_atomically(folder / f"{name}.csv", tables.csv_text(table_rows))
    page = Page(f"torchpol: {folder.resolve().name}")
    all_images: dict[str, bytes] = {}
    if loaded.shortfall:
        page.warning(f"{loaded.shortfall} Run the same command with the same out to go on.")
    for failure in loaded.failures:
        page.warning(failure)
    if claims:
        page.heading("The paper's statements")
        page.table(tables.claim_table(claims), prose=True)
        page.table(tables.rule_table(claims), folded=True, prose=True)
    for name in loaded.experiments:
        images = {}
        with house_style():
            for file_name, figure in experiment_figures(loaded, name).items():
                if loaded.shortfall:
                    figure.suptitle(loaded.shortfall, color="#B2182B")
                images[file_name] = rendered(figure, "png")
                write_atomically(folder / f"{file_name}.png", images[file_name])
                write_atomically(folder / f"{file_name}.pdf", rendered(figure, "pdf"))
        _add_experiment(page, loaded, name, images)
        all_images |= images
    _add_provenance(page, loaded)
    write_atomically(folder / "report.html", page.html())
    return all_images


def _summary(loaded: Results, experiment: str) -> list[str]:
    """The answer, then the error rates, unless they would push it off the screen."""
    results = loaded.of(experiment)
    found = ["\n".join([str(table), *notes]) for table, notes in answers(loaded, experiment)]
    rates = tables.ser_tables(results)
    if found and sum(len(table.lines) + 3 for table in rates) > MAX_TERMINAL_LINES:
        return [*found, f"The report has the {results[0].rate.upper()} at every point."]
    notes = [note for note in tables.mark_notes(rates, results) if note not in "".join(found)]
    return [*found, *map(str, rates), *notes]


def closing_text(loaded: Results) -> str:
    """What the terminal shows when a run ends."""
    if claims := judge_claims(loaded):
        return str(tables.verdict_table(claims))
    experiments = (name for name in loaded.experiments if loaded.of(name))
    return "\n\n".join(part for name in experiments for part in _summary(loaded, name))
