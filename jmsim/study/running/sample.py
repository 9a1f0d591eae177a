"""What a scenario's first datasets look like. `jmsim try` and the report show the same numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from jmsim.arrays import Column, Ints
from jmsim.data.model_data import repeats_visit
from jmsim.data.new_rows import Outcomes
from jmsim.data.process import EventProcess
from jmsim.designs.event_sequences import codes_as_seen
from jmsim.engine.hazard.kaplan_meier import ProductLimit, kaplan_meier
from jmsim.study.running.datasets import Dataset, n_rows

REPLICATES = 5


def survival_curve(outcomes: Outcomes) -> ProductLimit:
    return kaplan_meier(outcomes.time, outcomes.status > 0, outcomes.entry)


def last_rows(subjects: dict[str, Column]) -> Ints:
    """A subject may have several start-stop rows."""
    if "id" not in subjects:
        return np.arange(n_rows(subjects))
    ids = subjects["id"]
    return np.flatnonzero(np.append(ids[1:] != ids[:-1], True)[: len(ids)])


def outcomes(datasets: Sequence[Dataset]) -> Outcomes | None:
    """Pooled. None unless the columns have their usual names."""
    parts = []
    for _, subjects in datasets:
        status = subjects.get("event", subjects.get("cause"))
        columns = [subjects.get("time"), status]
        if any(column is None or column.dtype.kind not in "iufb" for column in columns):
            return None
        last = last_rows(subjects)
        entry = subjects.get("start", 0 * subjects["time"])[
            np.append(0, last[:-1] + 1)[: len(last)]
        ]
        parts.append((entry, subjects["time"][last], np.asarray(status)[last]))
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def _has_repeated_readings(visits: dict[str, Column]) -> bool:
    if "id" not in visits or "time" not in visits:
        return False
    return bool(repeats_visit(visits["id"], visits["time"]).any())


def describe(datasets: Sequence[Dataset], design: object) -> list[str]:
    """Event rates, visit counts and the markers' spread, in a sentence or two."""
    markers = getattr(design, "marker_names", [])
    process = getattr(design, "process", None)
    visits = [n_rows(dataset.visits) for dataset in datasets]
    subjects = [len(last_rows(dataset.subjects)) for dataset in datasets]
    if not all(subjects):
        return [f"{np.mean(visits):,.0f} rows."]
    facts = [f"{np.mean(subjects):,.0f} subjects"]
    if sum(visits):
        is_repeated = any(_has_repeated_readings(dataset.visits) for dataset in datasets)
        facts.append(
            f"{sum(visits) / sum(subjects):.1f} {'readings' if is_repeated else 'visits'} each"
        )
    more = []
    if process:
        facts += _of_histories(datasets, process, getattr(design, "examined", None))
    elif not getattr(design, "cause_names", True):
        facts.append("no events")
    elif pooled := outcomes(datasets):
        counts = Counter(pooled.status.tolist())
        several = "cause" in datasets[0].subjects or len(counts.keys() - {0}) > 1
        for code, count in sorted(counts.items()):
            facts.append(f"{count / len(pooled.status):.0%} {_outcome(code, several=several)}")
        median = np.median(pooled.time)
        survival = survival_curve(pooled).at(median)
        more.append(
            f"The median time to event or censoring is {median:.3g}, where Kaplan-Meier survival "
            f"is {survival:.2f}."
        )
    for name in markers:
        values = np.concatenate([dataset.visits[name] for dataset in datasets])
        seen = values[~np.isnan(values)]
        if len(seen):
            share = (
                f", at {len(seen) / len(values):.0%} of visits" if len(seen) < len(values) else ""
            )
            more.append(
                f"The measurements of {name} have mean {seen.mean():.3g} and SD "
                f"{seen.std():.3g}{share}."
            )
    return [", ".join(facts) + ".", *([" ".join(more)] if more else [])]


def _of_histories(
    datasets: Sequence[Dataset], process: EventProcess, examined: tuple[str, list[float]] | None
) -> Iterator[str]:
    lasts = [
        {name: values[last_rows(rows)] for name, values in rows.items()} for _, rows in datasets
    ]
    n = sum(map(n_rows, lasts))
    status = np.concatenate([rows["event"] for _, rows in datasets])
    codes = codes_as_seen(process) if examined else np.arange(len(process.targets))
    for code, cause in enumerate(process.transitions, start=1):
        share = np.count_nonzero(status == code) / n
        if examined and cause == examined[0]:
            found = sum(np.isfinite(rows["right"]).sum() for rows in lasts)
            yield f"{found / n:.0%} found to have {cause}"
        elif process.can_repeat(cause):
            yield f"{share:.1f} {f'{cause} ' if cause else ''}events each"
        elif codes[code] == code:
            alike = [name for k, name in enumerate(process.transitions, 1) if codes[k] == code]
            yield f"{share:.0%} with {' or '.join(alike)}"


def _outcome(code: object, *, several: bool) -> str:
    if code == 0:
        return "censored"
    return f"with an event of cause {code}" if several else "with an event"
