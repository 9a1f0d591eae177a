"""The notes under a table: its verdicts, how its fits fared, and the paper's claims."""

from collections import defaultdict

from jmsim.errors import examples
from jmsim.report.findings import Findings
from jmsim.report.tables.result_table import MARKS, WIDENED_MARK, TableCell, table_cell
from jmsim.report.tally import tally
from jmsim.specs.base import ModelSpec
from jmsim.specs.models import AtLandmark
from jmsim.study.definition.mismatches import unknown_parameters
from jmsim.study.definition.spec import Claim, TableSpec
from jmsim.study.definition.study import Method
from jmsim.study.names import CellKey, distinct, selects
from jmsim.study.performance.run_record import RunRecord
from jmsim.study.verdicts import conditions


def table_notes(
    findings: Findings, spec: TableSpec, keys: list[CellKey], cells: list[TableCell]
) -> list[str]:
    notes = [spec.note] if spec.note else []
    notes += _scale_notes(findings, spec, keys)
    notes += _verdict_notes(findings, cells)
    notes += _selection_notes(findings, spec, keys)
    notes += _fit_notes(findings, spec, keys)
    notes += _blank_notes(findings, keys)
    notes += [_claim_note(findings, spec, claim, keys) for claim in spec.claims]
    return notes


def _scale_notes(findings: Findings, spec: TableSpec, keys: list[CellKey]) -> list[str]:
    """A head may have a label of the user's own, or none, so a note always says it."""
    by_scale = defaultdict(list)
    for measure in distinct(key.measure for key in keys):
        if (scale := spec.scale_of(measure)) != 1:
            by_scale[scale].append(str(findings.label("measure", measure, spec.labels)))
    return [f"Multiplied by {scale:g}: {'; '.join(names)}." for scale, names in by_scale.items()]


def _selection_notes(findings: Findings, spec: TableSpec, keys: list[CellKey]) -> list[str]:
    """A share of selections means nothing without the methods that it is among."""
    criteria_by_rivals = defaultdict(list)
    alone = []
    for key in keys:
        criterion = key.measure.removeprefix("selected_by_")
        if criterion == key.measure or key[:2] not in findings.runs:
            continue
        rivals = findings.runs[key[:2]].get("rivals", {}).get(criterion, [])
        names = [str(findings.label("method", own, spec.labels)) for own in rivals or [key.method]]
        if len(names) > 1:
            criteria_by_rivals[", ".join(names)].append(criterion.upper())
        else:
            alone += names
    notes = [
        f"Selection by {' and '.join(distinct(criteria))} is among: {rivals}."
        for rivals, criteria in criteria_by_rivals.items()
    ]
    if alone:
        notes.append(
            "No other method has an information criterion comparable with that of: "
            f"{examples(alone, 20)}."
        )
    return notes


def _verdict_notes(findings: Findings, cells: list[TableCell]) -> list[str]:
    judged = [row for cell in cells for row in cell.verdicts]
    if not judged or not findings.published:
        return []
    declared = findings.published.spec
    counts = tally(judged)
    notes = [f"{counts.agrees} of the {counts.total} printed cells here agree."]
    if counts.differs:
        notes[0] += f" {MARKS['differs']} Differs, with no cause found ({counts.differs})."
    if counts.explained:
        names = distinct(row["discrepancy"] for row in judged if row["discrepancy"])
        reasons = " ".join(distinct(declared.discrepancies[name].reason.strip() for name in names))
        opening = f"{MARKS['explained']} Differs for a declared reason ({counts.explained})."
        notes.append(f"{opening} {reasons}")
        settings = distinct(filter(None, (declared.discrepancies[name].inferred for name in names)))
        if settings:
            count = (
                f"For {counts.explained_by_inference} of these cells, the reason assumes a "
                "setting that we inferred."
            )
            notes[-1] += " ".join(["", count, *map(str.strip, settings)])
    if counts.widened:
        notes.append(
            f"{WIDENED_MARK} Agrees only because outlying estimates inflate our Monte Carlo SE "
            f"({counts.widened})."
        )
    if names := distinct(row["inferred"] for row in judged if row["inferred"]):
        reasons = " ".join(declared.inferred[name].reason.strip() for name in names)
        notes.append(f"{counts.about_inferred()} {reasons}")
    return notes


def _blank_notes(findings: Findings, keys: list[CellKey]) -> list[str]:
    """A misspelt parameter would leave its cells blank without a word."""
    estimated = findings.summary["parameter"].unique()
    unknown = unknown_parameters(findings.study, keys, estimated)
    return [f"No fit estimated '{name}'. {hint}" for name, hint in unknown.items()]


def _fit_notes(findings: Findings, spec: TableSpec, keys: list[CellKey]) -> list[str]:
    """What must be said wherever a scenario or method is shown, and its failures and cautions."""
    shown = distinct((key.scenario, key.method) for key in keys)
    runs = [findings.runs[pair] for pair in shown if pair in findings.runs]
    has_several_scenarios = len({run["scenario"] for run in runs}) > 1
    remarks = []
    scenarios_by_note = defaultdict(list)
    shares_by_cause = defaultdict(list)
    for run in runs:
        scenario = findings.study.scenarios[run["scenario"]]
        method = scenario.methods[run["method"]]
        name = findings.label("method", method.name, spec.labels)
        if scenario.spec.note:
            remarks.append(scenario.spec.note.strip())
        if caveat := _caveat(method):
            remarks.append(f"{name}: {caveat}")
        for note in run.get("about_truth", []):
            scenarios_by_note[name, note].append(scenario.name)
        if scenario.design is None:
            remarks += [f"{name}: {cause['message']}" for cause in run["failure"] + run["notes"]]
        for cause, count in _counts_by_cause(run, method, is_simulated=bool(scenario.design)):
            share = f"{count} of {run['fits']} ({count / run['fits']:.1%})"
            if has_several_scenarios:
                share += f" in {scenario.name}"
            shares_by_cause[f"{name}: {cause}"].append(share)
    for (name, note), scenarios in scenarios_by_note.items():
        is_general = len(scenarios) == len({run["scenario"] for run in runs})
        remarks.append(f"{name}{'' if is_general else f', in {examples(scenarios)}'}: {note}")
    tallies = [f"{cause}: {'; '.join(shares)}." for cause, shares in shares_by_cause.items()]
    return distinct(filter(None, remarks)) + tallies


def _caveat(method: Method) -> str:
    sentences = [getattr(method.spec, "caveat", None), method.note]
    if isinstance(method.spec, AtLandmark) and method.estimands.scores:
        sentences.insert(
            1, f"Any coefficients shown are from the landmark {method.spec.landmark:g}."
        )
    return " ".join(filter(None, sentences)).strip()


def _counts_by_cause(
    run: RunRecord, method: Method, *, is_simulated: bool
) -> list[tuple[str, int]]:
    counts = []
    if is_simulated:
        counts += [(f"Failed, and left out. {c['cause']}", c["count"]) for c in run["failure"]]
        counts += [(c["cause"], c["count"]) for c in run["notes"]]
    if isinstance(method.spec, ModelSpec) and not run["notes"]:
        counts += [(caution, 0) for caution in method.spec.cautions_always_counted()]
    return counts


def _claim_note(findings: Findings, spec: TableSpec, claim: Claim, keys: list[CellKey]) -> str:
    opening = f"Claim: {claim.text.strip()}"
    chosen = [key for key in distinct(keys) if selects(claim.cells, key._asdict())]
    if not chosen:
        return f"{opening} It names no cell of this table."
    against = [key for key in chosen if not conditions.holds(claim.check, key, findings.numbers)]
    if not against:
        return f"{opening} It holds for all {len(chosen)}."
    varying = [part for part in CellKey._fields if len({getattr(key, part) for key in chosen}) > 1]

    def in_words(key: CellKey) -> str:
        name = " ".join(getattr(key, part) for part in varying or ["parameter"])
        return f"{name} ({table_cell(findings, spec, key).text or 'no value'})"

    exceptions = ", ".join(map(in_words, against))
    held = len(chosen) - len(against)
    return f"{opening} It holds for {held} of {len(chosen)}, and not for {exceptions}."
