"""The methods of `Results` that score its predictions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmsim.data.times import checked_times
from jmsim.errors import InputError, notices, suggestion
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model, Source, Sources
from jmsim.postfit.comparison import check_are_fits
from jmsim.prediction.accuracy import validation
from jmsim.prediction.accuracy.score import MEASURES, Score
from jmsim.prediction.accuracy.validation import Folds, Predictions
from jmsim.prediction.horizons import Horizons, horizons_by_landmark
from jmsim.prediction.predict import check_predicts
from jmsim.prediction.table import notice_beyond, notice_carried_forward, notice_failure
from jmsim.specs.fit_options import FitOptions


class AccuracyMethods:
    model: Model
    raw_estimate: Estimate
    options: FitOptions

    def accuracy(
        self,
        landmarks: ArrayLike,
        horizons: ArrayLike | None = None,
        data: Sources | None = None,
        folds: int | None = None,
        *,
        window: ArrayLike | None = None,
        against: "AccuracyMethods | None" = None,
        survival_data: Source | None = None,
        repeats: int = 1,
        seed: int = 0,
        threads: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The scores of dynamic predictions, at several landmarks and horizons.

        Each row scores the subjects who are at risk at its landmark, from their measurements up to
        and at it. `jmsim.Score` says what the scores are.

        Parameters
        ----------
        landmarks : float or list of float
        horizons : float or list of float, optional
            Times since the origin. There is a row for each landmark and each later horizon.
        window : float or list of float, optional
            In place of `horizons`, the length of time from each landmark to its horizon.
        against : Results, optional
            Another fit, with which to compare this one on the same subjects and folds.
        data, survival_data : DataFrame or path, optional
            New subjects' rows, laid out as for the fit, with their outcomes.
        folds : int, optional
            Cross-validate over the fit's subjects, with this many folds. With neither this nor
            `data`, the fit is scored on the subjects that it was fitted to, which is optimistic.
        repeats : int, default 1
            The number of times to repeat the cross-validation.
        seed : int, default 0
            The same seed and subjects give the same folds.
        threads : int, optional
            The default is all cores.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        DataFrame
            With the columns landmark, horizon, cause, at_risk and cases; auc, brier, scaled_brier,
            integrated_brier, concordance and calibration_slope, each with its _se; and note, which
            says why a score is missing. With `against`, each score also has its _difference,
            _difference_se and _p_value.

        Examples
        --------
        >>> table = fit.accuracy([2, 4], window=3, folds=5)
        >>> table[["landmark", "horizon", "cases", "auc", "brier"]].round(2)
           landmark  horizon  cases   auc  brier
        0       2.0      5.0     55  0.90   0.09
        1       4.0      7.0     34  0.85   0.10
        >>> table[["integrated_brier", "concordance", "calibration_slope"]].round(2)
           integrated_brier  concordance  calibration_slope
        0              0.06         0.87               1.02
        1              0.06         0.81               0.87
        """
        if against is not None:
            check_are_fits([against], "`against`")
        wanted = _horizons(landmarks, horizons, window)
        folding = None if folds is None else Folds(folds, repeats, seed, threads, progress)
        ours = _predictions(self, wanted, data, survival_data, folding)
        theirs = against and _predictions(against, wanted, data, survival_data, folding)
        if theirs and np.shape(theirs.is_lost) == np.shape(ours.is_lost):
            is_lost = ours.is_lost | theirs.is_lost
            ours, theirs = ours._replace(is_lost=is_lost), theirs._replace(is_lost=is_lost)
        rows = []
        for landmark, times in wanted.items():
            for horizon in times:
                for code, cause in validation.scored_causes(self.model.structure).items():
                    score = ours.score(landmark, horizon, code)
                    row = {"landmark": landmark, "horizon": horizon, "cause": cause} | _row(score)
                    note = score.note
                    if theirs:
                        other = theirs.score(landmark, horizon, code)
                        row |= _differences(score, other)
                        if other.note and not note:
                            note = (
                                "A difference is missing, since the fit given as `against` lacks "
                                f"that score. {other.note}"
                            )
                    rows.append(row | {"note": note})
        return pd.DataFrame(rows)

    def score(
        self,
        landmark: float,
        horizon: float,
        cause: str | int | None = None,
        *,
        data: Sources | None = None,
        survival_data: Source | None = None,
        folds: int | None = None,
        repeats: int = 1,
        seed: int = 0,
        threads: int | None = None,
        progress: bool = True,
    ) -> Score:
        """One row of `accuracy`, as a `Score` that draws its ROC curve and its calibration.

        Parameters
        ----------
        landmark, horizon : float
        cause : str or int, optional
            The cause's name, or in the mixture model its code. The default is the first.
        data, survival_data, folds, repeats, seed, threads, progress
            As for `accuracy`.

        Returns
        -------
        Score

        Examples
        --------
        >>> fit.score(2, 5, folds=5).plot_calibration(groups=5).get_xlabel()
        'predicted risk'
        """
        if np.ndim(landmark) or np.ndim(horizon):
            raise InputError("score() takes one landmark and one horizon; accuracy() takes lists.")
        wanted = _horizons(landmark, horizon, window=None)
        check_predicts(self.model.structure)
        causes = {str(own): k for k, own in validation.scored_causes(self.model.structure).items()}
        if cause is not None and str(cause) not in causes:
            raise InputError(f"There is no cause '{cause}'. {suggestion(str(cause), causes)}")
        folding = None if folds is None else Folds(folds, repeats, seed, threads, progress)
        predictions = _predictions(self, wanted, data, survival_data, folding)
        return predictions.score(
            landmark, horizon, min(causes.values()) if cause is None else causes[str(cause)]
        )


def _horizons(landmarks: Any, horizons: Any, window: Any) -> Horizons:
    given = {"landmarks": landmarks, "horizons": horizons, "window": window}
    times = [None if v is None else checked_times(v, k).tolist() for k, v in given.items()]
    return horizons_by_landmark(times[0] or [], times[1], times[2], may_leave_out=True)


def _predictions(
    fit: AccuracyMethods,
    horizons: Horizons,
    data: Sources | None,
    survival_data: Source | None,
    folds: Folds | None,
) -> Predictions:
    model = fit.model
    check_predicts(model.structure)
    validation.scored_causes(model.structure)
    notice_failure(fit.raw_estimate)
    notice_beyond(model.structure.follow_up.end, max(map(max, horizons.values())))
    notice_carried_forward(model, of_markers=False)
    if data is not None:
        if folds:
            raise InputError("Give new data, or folds over the fit's own subjects, and not both.")
        tables = model.read_tables(data, survival_data, model.codings.label_columns)
        return validation.on_tables(model, fit.raw_estimate, *tables, horizons)
    if survival_data is not None:
        raise InputError("survival_data needs its subjects' visits too, as data.")
    if folds:
        return validation.cross_validated(model, fit.options, horizons, folds)
    tables = (model.visit_tables, model.subject_table)
    notices.warning(
        "Scores on the subjects that the model was fitted to are optimistic. Give folds, or new "
        "data."
    )
    return validation.on_tables(model, fit.raw_estimate, *tables, horizons, are_own=True)


def _row(score: Score) -> dict[str, Any]:
    row: dict[str, Any] = {"at_risk": score.n_subjects, "cases": score.n_cases}
    for name in MEASURES:
        row |= {name: score.measured[name].value, f"{name}_se": score.measured[name].error}
    return row


def _differences(ours: Score, theirs: Score) -> dict[str, float]:
    suffixes = {"difference": "difference", "std_error": "difference_se", "p_value": "p_value"}
    return {
        f"{name}_{suffix}": row[column]
        for name, row in ours.compare(theirs).iterrows()
        for column, suffix in suffixes.items()
    }
