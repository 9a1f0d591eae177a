"""The report stage: one self-contained page, reproduction.csv, and the verdict in a few lines."""

import base64
import json
import platform
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from jmsim import whole_files
from jmsim.errors import examples
from jmsim.report.description import about_precision, describe
from jmsim.report.findings import Findings
from jmsim.report.tables.build import build_tables, table_specs
from jmsim.report.tables.sample_size import sample_size_rows
from jmsim.study import compare, store
from jmsim.study.definition.study import Study
from jmsim.study.names import distinct

_MOST_FAILURES_PRINTED = 5


def write_report(studies: list[Study], results: Path) -> None:
    every = [Findings(study, results / study.folder) for study in studies]
    whole_files.write_text(results / "reproduction.csv", store.as_csv(_reproduction(every)))
    whole_files.write_text(results / "report.html", _page(every))
    lines = [line for findings in every for line in _verdict(findings)]
    lines.append(f"Open {results / 'report.html'}")
    whole_files.write_text(results / "verdict.txt", "\n".join(lines) + "\n")


def _reproduction(every: list[Findings]) -> pd.DataFrame:
    parts = [part for findings in every for part in (findings.comparison, _not_run(findings))]
    filled = [part[compare.COLUMNS] for part in parts if len(part)]
    return pd.concat(filled) if filled else pd.DataFrame(columns=compare.COLUMNS)


def _not_run(findings: Findings) -> pd.DataFrame:
    cells = findings.published.not_run if findings.published else []
    rows = [{"table": cell.table, **cell.key._asdict(), "published": cell.text} for cell in cells]
    return pd.DataFrame(rows).assign(
        study=findings.study.name,
        value=float("nan"),
        mcse=float("nan"),
        verdict="not run",
        reason="The study does not run this scenario or method.",
    )


def _verdict(findings: Findings) -> list[str]:
    runs = findings.runs.values()
    fits = sum(run["fits"] for run in runs)
    failed = sum(run["failed"] for run in runs)
    counts = f"  {fits:,} fits, of which {failed:,} failed."
    cells = findings.tally()
    if cells.total:
        counts += (
            f" {cells.agrees:,} of {cells.total:,} printed cells agree, "
            f"{cells.explained:,} are explained and {cells.differs:,} differ."
        )
    lines = [findings.study.title, counts]
    lines += [f"  {sentence}" for sentence in cells.reservations()]
    lines += [f"  {sentence}" for sentence in _about_skipped(findings)]
    lines += [f"  Warning: {warning}" for warning in _warnings(findings)]
    lines += [f"  {sentence}" for sentence in about_precision(findings)[1:]]
    for row in sample_size_rows(findings):
        answer = row["note"]
        if row["subjects"] is not None:
            interval = f"{row['subjects_low']:,} to {row['subjects_high']:,}"
            answer = (
                f"{row['subjects']:,} subjects (95% Monte Carlo interval {interval}) give an "
                f"estimated power of {row['power']:.3f}. {answer}"
            )
        lines.append(f"  {row['scenario']}, {row['method']}: {answer}".rstrip())
    for scenario, method in findings.without_fits[:_MOST_FAILURES_PRINTED]:
        reason = findings.runs[scenario, method]["failure"][0]["message"]
        lines.append(f"  Every fit of '{method}' failed in '{scenario}': {reason}")
    lines.append(f"  Tables: {findings.folder / 'tables'}")
    return lines


def _about_skipped(findings: Findings) -> list[str]:
    names = sorted({method for _, method in findings.study.skipped})
    if not names:
        return []
    return [
        f"Optional, and not run: {examples(names)}. To get its tables and the verdicts that "
        "depend on it, add --config optional=true."
    ]


def _warnings(findings: Findings) -> list[str]:
    warnings = distinct(warning for warning in findings.comparison["warning"] if warning)
    if findings.published and findings.published.not_run:
        warnings.append(findings.published.about_not_run())
    return warnings


def _page(every: list[Findings]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        studies=[_section(findings) for findings in every],
        made=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        machine=f"{platform.system()} {platform.machine()}",
        format_version=store.FORMAT_VERSION,
    )


def _section(findings: Findings) -> dict[str, Any]:
    """What the template shows of one study."""
    cells = findings.comparison
    runs = list(findings.runs.values())
    declared = findings.published.spec if findings.published else None
    discrepancies = [
        (name, discrepancy, cells[cells["discrepancy"] == name].to_dict("records"))
        for name, discrepancy in (declared.discrepancies if declared else {}).items()
    ]
    versions = [
        ", ".join(f"{package} {version}" for package, version in run["versions"].items())
        for run in runs
    ]
    return {
        "study": findings.study,
        "counts": findings.tally(),
        "warnings": _warnings(findings),
        "skipped": _about_skipped(findings),
        "inferred": list(declared.inferred.values()) if declared else [],
        "by_table": {table: findings.tally(table) for table in distinct(cells["table"])},
        "tables": build_tables(findings),
        "discrepancies": discrepancies,
        "differing": cells[cells["verdict"] == "differs"].to_dict("records"),
        "tolerances": declared.tolerances if declared else [],
        "figures": _embedded_figures(findings.folder / "figures"),
        "description": describe(findings, list(table_specs(findings).values())),
        "runs": runs,
        "totals": {
            "fits": sum(run["fits"] for run in runs),
            "failed": sum(run["failed"] for run in runs),
            "cpu_seconds": sum(run["cpu_seconds"] for run in runs),
        },
        "versions": distinct(versions),
    }


def _embedded_figures(folder: Path) -> list[tuple[str, str]]:
    """Each caption, and its picture in base 64."""
    captions = json.loads((folder / "captions.json").read_text())
    return [
        (caption, base64.b64encode((folder / f"{name}.png").read_bytes()).decode())
        for name, caption in captions.items()
    ]
