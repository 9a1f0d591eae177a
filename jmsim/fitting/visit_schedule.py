"""Visit times as the copula's structures need them: a common schedule, and a horizon."""

import numpy as np

from jmsim.arrays import Flags
from jmsim.data.faults import Faults
from jmsim.data.model_data import ModelData
from jmsim.errors import counted, examples, notices
from jmsim.structure.population import Copula

MOST_VISITS = 20
_FEWEST_AT_A_VISIT = 3


def copula_for(data: ModelData, within: str, cross: str, horizon: float | None) -> Copula:
    """Refuses visits that these correlations cannot take."""
    marker = data.markers[0]
    faults = Faults()
    schedule = np.empty(0)

    def refuse(rows: Flags, what: str, advice: str) -> None:
        if rows.any():
            subjects = data.ids[np.unique(marker.subject[rows])]
            count = counted(len(subjects), "subject")
            faults.add(f"{what}: {count} (ids {examples(subjects)}). {advice}")

    unstructured = "unstructured" in (within, cross)
    if within != "exchangeable" or unstructured:
        twice = (np.diff(marker.time, prepend=-1) == 0) & (np.diff(marker.subject, prepend=-1) == 0)
        advice = "This structure would make them identical; average them, or use exchangeable."
        refuse(twice, "Two measurements at one time", advice)
    if unstructured or within == "ar1-index":
        times, visit, counts = np.unique(marker.time, return_inverse=True, return_counts=True)
        if unstructured:
            usual = np.argsort(-counts, kind="stable")[:MOST_VISITS]
            odd = ~np.isin(visit, usual[counts[usual] >= _FEWEST_AT_A_VISIT])
            advice = (
                f"An unstructured matrix needs a common schedule of at most {MOST_VISITS} "
                "visits. Round the times to it, or choose another structure."
            )
            refuse(odd, f"Irregular visits (at {examples(marker.time[odd])})", advice)
        if unstructured or len(times) <= 2 * np.bincount(marker.subject).max():
            schedule = times
        else:
            notices.warning(
                "Visits follow no common schedule, so ar1-index counts each subject's own."
            )
    faults.stop_if_any()
    return Copula(within, cross, float(marker.time.max()) if horizon is None else horizon, schedule)
