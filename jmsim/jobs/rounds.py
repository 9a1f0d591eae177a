"""The rounds of a study that runs until it is precise. Each is a checkpoint of Snakemake's."""

import json
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from jmsim import whole_files
from jmsim.fingerprint import fingerprint, source_fingerprint
from jmsim.jobs.plan import Plan
from jmsim.study import store
from jmsim.study.definition.study import Study
from jmsim.study.performance.precision import Counts, first_counts


def stamp(study: Study) -> str:
    """Names the folder of its decisions, which a change to the study or the measures outdates."""
    code = source_fingerprint(
        "jmsim.study.performance.summary", "jmsim.study.performance.precision"
    )
    return fingerprint(study.fingerprint, code)


def write_decision(path: Path, counts: Counts) -> None:
    decision = {"format_version": store.FORMAT_VERSION, "replicates": counts}
    whole_files.write_text(path, json.dumps(decision, indent=1))


def counts_of(study: Study, decisions: Sequence[Path]) -> Counts:
    """Those of the last decision, or without any the first round's."""
    if not decisions:
        return first_counts(study)
    return json.loads(decisions[-1].read_text(encoding="utf-8"))["replicates"]


def inputs_of(
    plan: Plan, wildcards: Any, decided: Callable[..., Any], *, on_cluster: bool
) -> dict[str, list[str]]:
    """The estimates that a round reads, or without one the summary, and the decision behind them.

    `decided` is the checkpoint's `get`, which has Snakemake ask again once that round has run.
    """
    study = plan.study(wildcards)
    counts = first_counts(study)
    decisions: list[str] = []
    for number in count(1) if study.spec.precision else ():
        if str(number) == getattr(wildcards, "round", None):
            break
        job = decided(study=study.folder, stamp=stamp(study), round=str(number))
        file = Path(job.output[0])
        decisions = [str(plan.results_in_rules / Path(*file.parts[-4:]))]
        earlier = counts
        counts = counts_of(study, [file])
        if counts == earlier:
            break
    return plan.estimates(wildcards, counts, on_cluster=on_cluster) | {"decision": decisions}
