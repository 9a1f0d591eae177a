"""How a study names the scores of predictions among its parameters."""

import re

SCORED_MEASURES = (
    *("auc", "brier", "scaled_brier"),
    *("integrated_brier", "concordance", "calibration_slope"),
)

SCORE = re.compile(rf"({'|'.join(SCORED_MEASURES)})( of .+)? \S+ to \S+")


def score_name(measure: str, cause: str | int | None, landmark: float, horizon: float) -> str:
    return f"{measure}{'' if cause is None else f' of {cause}'} {landmark:g} to {horizon:g}"
