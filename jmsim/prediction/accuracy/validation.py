"""Predicting for subjects whose outcomes are known: new ones, or those held out of a fit."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from numbers import Integral
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.cautions import nobody_censored, status_in_words
from jmsim.data.ids import match_ids
from jmsim.data.new_rows import NewRows, Outcomes, read_new_rows, read_outcomes
from jmsim.data.table import Table
from jmsim.data.times import just_after
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, counted, in_one_line, notices, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction.accuracy.score import Score
from jmsim.prediction.horizons import WINDOW_TIMES, Horizons
from jmsim.prediction.predict import predict
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.histories import Histories
from jmsim.structure.population import Population, Structure

Risks = dict[float, Floats]
"""By landmark, as `window_risks` gives them. They are NaN for those who are not at risk."""


class Predictions(NamedTuple):
    outcomes: Outcomes
    horizons: Horizons
    repeats: list[Risks]
    is_lost: Flags | bool = False
    """The subjects whose fold of a cross-validation could not be fitted or predicted."""

    def score(self, landmark: float, horizon: float, cause: int) -> Score:
        """Of those at risk at the landmark. `cause` is a status code."""
        kept = at_risk(self.outcomes, landmark) & np.logical_not(self.is_lost)
        place = self.horizons[landmark].index(horizon)
        risks = np.array([risks[landmark][kept, cause - 1, place] for risks in self.repeats])
        times = np.linspace(landmark, horizon, WINDOW_TIMES)
        return Score(self.outcomes.time[kept], self.outcomes.status[kept], risks, times, cause)


class Folds(NamedTuple):
    number: int
    repeats: int
    seed: int
    threads: int | None
    progress: bool


def scored_causes(structure: Structure) -> dict[int, str | int]:
    """By status code. A score compares each subject's risk with how its follow-up ended."""
    if structure.interval_cause is not None:
        raise InputError(
            "Scores need each subject's event status at the horizon, which interval censoring can "
            "hide."
        )
    if not structure.has_terminal_event:
        raise InputError("Scores are of terminal events, and this model has none.")
    return structure.terminal_causes


def at_risk(outcomes: Outcomes, landmark: float) -> Flags:
    return (outcomes.entry <= just_after(landmark)) & (just_after(landmark) < outcomes.time)


def window_risks(
    population: Population, histories: Histories, landmark: float, horizons: list[float]
) -> Floats:
    """(subjects, causes, horizons, times): at equal steps from the landmark to each horizon."""

    def risks_at(times: Floats) -> Floats:
        predicted = predict(population, histories, "events", np.tile(times, (len(histories), 1)))
        return predicted.value[:, 1:]

    # The wanted times refine the quadrature. On their own, the horizons get the very risks that
    # `predict_incidence` gives.
    at_horizons = risks_at(np.array(horizons))[..., None]
    inner = np.linspace(landmark, horizons, WINDOW_TIMES, axis=1)[:, 1:-1]
    with quietly():  # The horizons have had any notice.
        within = risks_at(inner.ravel()).reshape(*at_horizons.shape[:2], *inner.shape)
    return np.concatenate([np.zeros(at_horizons.shape), within, at_horizons], axis=3)


def risks_of(
    population: Population, rows: NewRows, outcomes: Outcomes, horizons: Horizons
) -> Risks:
    """`outcomes` are those of the rows' kept subjects."""
    n_causes = len(population.structure.hazards)
    risks = {}
    for landmark, times in horizons.items():
        risks[landmark] = np.full((len(rows.kept), n_causes, len(times), WINDOW_TIMES), np.nan)
        kept = at_risk(outcomes, landmark)
        if n := int(kept.sum()):
            landmarks = np.full(n, float(landmark))
            histories = Histories.of(rows, population.structure.time, rows.kept[kept], landmarks)
            risks[landmark][kept] = window_risks(population, histories, landmark, times)
    return risks


def on_tables(
    model: Model,
    estimate: Estimate,
    visits: list[Table],
    subjects: Table | None,
    horizons: Horizons,
    *,
    are_own: bool = False,
) -> Predictions:
    with quietly() if are_own else nullcontext():  # The fit has spoken of its own tables.
        rows = read_new_rows(model.codings, visits, subjects, wanted=None)
    rows.kept = np.sort(rows.kept)
    ids = rows.ids[rows.kept]
    with quietly():  # Reading the rows has said it all.
        outcomes = read_outcomes(model.codings.formulas, visits, subjects, ids)
    for caution in nobody_censored(status_in_words(model.codings.formulas), outcomes.status):
        notices.warning("%s", caution)
    return Predictions(
        outcomes, horizons, [risks_of(estimate.population, rows, outcomes, horizons)]
    )


def cross_validated(
    model: Model, options: FitOptions, horizons: Horizons, folds: Folds
) -> Predictions:
    """Each fold is fitted from its raw rows, so it learns its own knots, centres and levels."""
    data = model.data
    survival = data.events
    are_whole = isinstance(folds.number, Integral) and isinstance(folds.repeats, Integral)
    if not (are_whole and 2 <= folds.number <= data.n_subjects and folds.repeats >= 1):
        raise InputError(
            f"folds should be from 2 to the {data.n_subjects:,} subjects, and repeats at least 1. "
            "Both are integers."
        )
    outcomes = Outcomes(survival.entry, survival.time, survival.status)
    quick = options.model_copy(
        update={"se": "none", "bootstrap": 0, "threads": 1, "progress": False}
    )
    without = _leaving_out(model)

    def one(repeat: int, fold: int) -> tuple[Flags, Risks | None, str | None]:
        is_held = _fold_of(survival.status, folds, repeat) == fold
        try:
            trained = without(is_held)
            estimate = trained.estimate(quick)
            held = data.ids[is_held]
            rows = read_new_rows(trained.codings, model.visit_tables, model.subject_table, held)
            known = Outcomes(*(column[is_held] for column in outcomes))
            return is_held, risks_of(estimate.population, rows, known, horizons), estimate.failure
        except (InputError, FitError) as error:
            return is_held, None, in_one_line(error)

    tasks = [(repeat, fold) for repeat in range(folds.repeats) for fold in range(folds.number)]
    with quietly(), Threads(folds.threads) as threads:
        hidden = not folds.progress
        done = list(
            tqdm(threads.map(one, tasks), "Cross-validation", len(tasks), disable=hidden, delay=1)
        )
    if all(risks is None for _, risks, _ in done):
        raise InputError(f"No fold of the cross-validation could be scored. {done[0][2]}")
    leading = (folds.repeats, data.n_subjects, len(model.structure.hazards))
    found = {
        landmark: np.full((*leading, len(times), WINDOW_TIMES), np.nan)
        for landmark, times in horizons.items()
    }
    is_missing = np.zeros((folds.repeats, data.n_subjects), bool)
    for (repeat, _), (is_held, risks, _) in zip(tasks, done, strict=True):
        is_missing[repeat, is_held] = risks is None
        for landmark, part in (risks or {}).items():
            found[landmark][repeat, is_held] = part
    filled = {landmark: _filled(risks, is_missing) for landmark, risks in found.items()}
    repeats = [
        {landmark: risks[repeat] for landmark, risks in filled.items()}
        for repeat in range(folds.repeats)
    ]
    is_lost = np.asarray(is_missing.all(axis=0))
    _notice_failures([(risks is not None, why) for _, risks, why in done], int(is_lost.sum()))
    return Predictions(outcomes, horizons, repeats, is_lost)


def _filled(risks: Floats, is_missing: Flags) -> Floats:
    """A subject whose fold was lost in one repeat takes its mean risk from the others."""
    absent = is_missing[..., None, None, None]
    mean = np.where(absent, 0.0, risks).sum(axis=0) / np.maximum((~absent).sum(axis=0), 1)
    return np.where(absent, mean, risks)


def _notice_failures(folds: list[tuple[bool, str | None]], n_lost: int) -> None:
    """Each fold has whether it was scored, and what went wrong."""
    for (is_scored, reason), count in Counter(fold for fold in folds if fold[1]).items():
        outcome = "are scored from a fit that failed" if is_scored else "are left out"
        notices.warning("%d of %d folds %s: %s", count, len(folds), outcome, reason)
    if n_lost:
        notices.warning("The scores leave out the %s of those folds.", counted(n_lost, "subject"))


def _fold_of(status: Ints, folds: Folds, repeat: int) -> Ints:
    """Subjects are dealt at random within each status, so each fold has its share of events."""
    rng = np.random.default_rng([folds.seed, repeat])
    order = np.lexsort((rng.random(len(status)), status))
    return np.argsort(order) % folds.number


def _leaving_out(model: Model) -> Callable[[Flags], Model]:
    """Makes the model of the other subjects' rows."""
    tables = list(dict.fromkeys(filter(None, [*model.visit_tables, model.subject_table])))
    frames = {table: table.frame() for table in tables}
    owners = {table: match_ids(table.ids(model.spec.id), model.data.ids) for table in tables}

    def without(is_held: Flags) -> Model:
        is_kept = np.append(~is_held, False)  # The fit may have left some subjects out.
        kept = {t: Table(frames[t][is_kept[owners[t]]], t.label) for t in tables}
        visits = [kept[table] for table in model.visit_tables]
        subjects = model.subject_table and kept[model.subject_table]
        return Model.from_spec(model.spec, visits if model.data.markers else visits[0], subjects)

    return without
