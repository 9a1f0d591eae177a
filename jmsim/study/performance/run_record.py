"""How a method fared in a scenario: its failures, its cautions and its time."""

from collections import Counter
from typing import Any, NotRequired, TypedDict

import pandas as pd

_MOST_CAUSES = 10


class FailureCause(TypedDict):
    """The messages that start with the same sentence, and the first replicate that had one."""

    cause: str
    count: int
    replicate: int
    message: str


class RunRecord(TypedDict):
    """Stored with the summary, as JSON."""

    scenario: str
    method: str
    fits: int
    failed: int
    failure: list[FailureCause]
    notes: list[FailureCause]
    cpu_seconds: float
    versions: dict[str, str]
    about_truth: NotRequired[list[str]]
    """What the method lacks, and why it has no true values. Release 0.2 did not store this."""
    rivals: NotRequired[dict[str, list[str]]]
    """By criterion, the methods that it selects among, of which this is one."""


def run_record(
    scenario: str, method: str, estimates: pd.DataFrame, provenances: list[dict[str, Any]]
) -> RunRecord:
    """`provenances` are those of the batches that the estimates came from."""
    fits = estimates.drop_duplicates("replicate").set_index("replicate")
    return RunRecord(
        scenario=scenario,
        method=method,
        fits=len(fits),
        failed=int(fits["failure"].count()),
        failure=_commonest_causes(fits["failure"]),
        notes=_commonest_causes(fits["notes"]),
        cpu_seconds=sum(provenance["cpu_seconds"] for provenance in provenances),
        versions=provenances[-1]["versions"],
    )


def _commonest_causes(text_by_replicate: pd.Series) -> list[FailureCause]:
    counts: Counter[str] = Counter()
    first: dict[str, tuple[int, str]] = {}
    for replicate, text in text_by_replicate.dropna().items():
        for message in text.split("\n"):
            sentence = message.partition(". ")[0][:200]
            counts[sentence] += 1
            first.setdefault(sentence, (int(replicate), message))
    causes = []
    for sentence, count in counts.most_common(_MOST_CAUSES):
        replicate, message = first[sentence]
        cause = sentence.rstrip(".")
        causes.append(FailureCause(cause=cause, count=count, replicate=replicate, message=message))
    return causes
