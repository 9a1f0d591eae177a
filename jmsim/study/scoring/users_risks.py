"""What a user's method is shown of a test set, and the risks that it gives back."""

from typing import Any

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.data.times import just_after
from jmsim.designs.base import Design
from jmsim.errors import InputError, counted, examples
from jmsim.prediction.accuracy.score import Score
from jmsim.prediction.accuracy.validation import at_risk, scored_causes
from jmsim.prediction.horizons import Horizons
from jmsim.study.running import sample
from jmsim.study.running.datasets import Dataset

_OF_OUTCOMES = ("start", "time", "event", "cause")


class HiddenOutcomes:
    """A subject has a new id at each landmark, or a later one would give its survival away."""

    def __init__(self, design: Design, test_set: Dataset, horizons: Horizons) -> None:
        outcomes = sample.outcomes([test_set])
        assert outcomes is not None
        self.outcomes = outcomes
        self.causes = scored_causes(design.population.structure)
        visits = pd.DataFrame(test_set.visits)
        rows = _with_history(design, pd.DataFrame(test_set.subjects))
        shown_visits = []
        questions = []
        first_id = 1
        for landmark, times in horizons.items():
            ids = 1 + np.flatnonzero(at_risk(outcomes, landmark))
            new_ids = pd.Series(first_id + np.arange(len(ids)), index=ids)
            first_id += len(ids)
            seen = visits[visits["id"].isin(ids) & (visits["time"] <= just_after(landmark))]
            shown_visits.append(seen.assign(id=seen["id"].map(new_ids)))
            then = rows[rows["id"].isin(ids) & (rows["time"] > just_after(landmark))]
            known = then.drop_duplicates("id").drop(columns=list(_OF_OUTCOMES), errors="ignore")
            known = known.assign(id=new_ids.to_numpy(), landmark=landmark)
            for horizon in times:
                questions += [known.assign(horizon=horizon, cause=code) for code in self.causes]
        self.test_data = pd.concat(shown_visits, ignore_index=True)
        self.test_subjects = pd.concat(questions, ignore_index=True)
        """A row for each risk that is wanted."""

    def scores(self, returned: Any) -> dict[tuple[float, float, int], Score]:
        """By landmark, horizon and status code."""
        risks = self._risks_in(returned)
        found = {}
        windows = self.test_subjects.groupby(["landmark", "horizon", "cause"]).indices
        for (landmark, horizon, code), places in windows.items():
            _, time, status = (own[at_risk(self.outcomes, landmark)] for own in self.outcomes)
            at_horizon = risks[None, places, None]
            found[landmark, horizon, code] = Score(
                time, status, at_horizon, np.array([horizon]), code
            )
        return found

    def _risks_in(self, returned: Any) -> Floats:
        """Numbers are taken in order. A table with ids may have any order."""
        asked = self.test_subjects
        if isinstance(returned, pd.DataFrame):
            if "risk" not in returned:
                raise InputError(f"They have no column risk, but {examples(returned)}.")
            if "id" in returned:
                returned = _in_order(returned, asked)
            returned = returned["risk"]
        elif isinstance(returned, pd.Series) and set(returned.index) == set(asked.index):
            returned = returned.sort_index()
        try:
            risks = np.asarray(returned, float)
        except (TypeError, ValueError):
            raise InputError("They should be numbers, or a table with the column risk.") from None
        if risks.shape != (len(asked),):
            raise InputError("There should be one for each row of test_subjects.")
        if wrong := int(np.sum(~((risks >= 0) & (risks <= 1 + 1e-9)))):
            raise InputError(
                f"Each should be a probability. That fails in {counted(wrong, 'row')}."
            )
        return risks


def _with_history(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """With each row's state, and its counts of earlier events, where the design has those."""
    process = design.population.structure.process
    if not process:
        return rows
    ids, status = rows["id"].to_numpy(), rows["event"].to_numpy()
    known = {
        name: process.earlier_events(cause, ids, status)
        for cause, name in process.count_names.items()
    }
    if process.names_states:
        known["state"] = np.array(process.states)[process.states_of(ids, status, 0 * status)]
    return rows.assign(**known)


def _in_order(returned: pd.DataFrame, asked: pd.DataFrame) -> pd.DataFrame:
    by_subject = asked.groupby("id")
    keys = ["id", *(name for name in ("horizon", "cause") if by_subject[name].nunique().max() > 1)]
    if absent := [name for name in keys if name not in returned]:
        raise InputError(f"A table with id needs {examples(absent)} too.")

    def rounded(table: pd.DataFrame) -> pd.DataFrame:
        return table[keys].astype(float).round(9)

    given = rounded(returned).assign(risk=returned["risk"])
    if given.duplicated(keys).any():
        raise InputError(f"Two rows have the same {examples(keys)}.")
    return rounded(asked).merge(given, on=keys, how="left")
