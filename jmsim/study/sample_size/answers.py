"""From the search's fits to the table of sample sizes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmsim import whole_files
from jmsim.study import store
from jmsim.study.definition.spec import SampleSizeSpec
from jmsim.study.definition.study import Study
from jmsim.study.sample_size import search
from jmsim.study.sample_size.rounds import read_fits

_SIZES = ["subjects", "subjects_low", "subjects_high"]
COLUMNS = [
    *("scenario", "method", *_SIZES, "power", "mcse", "events"),
    *("type_1_error", "type_1_error_mcse", "n_failed", "note"),
]


def write_sample_sizes(
    study: Study, files: Mapping[tuple[str, str], list[Path]], folder: Path
) -> None:
    """`files` are by the names of their scenario and method."""
    spec = study.sample_size
    assert spec is not None
    rows = []
    curves = []
    for (scenario, method), paths in files.items():
        fits = read_fits(paths)
        about = {"scenario": scenario, "method": method}
        rows.append(about | _answer(fits, spec))
        points = search.rejections(fits[~fits["under_null"]], spec)
        coefficients = search.power_curve(fits, spec).coefficients.tolist()
        curves.append(about | {"points": points.to_dict("list"), "coefficients": coefficients})
    table = pd.DataFrame(rows, columns=COLUMNS).astype(
        dict.fromkeys([*_SIZES, "n_failed"], "Int64")
    )
    about_run = {"study": study.name, "seed": study.seed, "settings": spec.model_dump()}
    store.write_table(
        folder / "sample_size.parquet", table, "sample-size", curves=curves, **about_run
    )
    whole_files.write_text(folder / "sample_size.csv", store.as_csv(table))


def _answer(fits: pd.DataFrame, spec: SampleSizeSpec) -> dict[str, Any]:
    last = fits[fits["round"] == search.LAST_ROUND]
    if fits["p_value"].isna().all():
        return {
            "note": "No fit gave this test. Every fit failed, or the method lacks the tested terms."
        }
    if last.empty:
        return {"note": f"This power needs more than the largest size, {spec.largest:,} subjects."}
    confirmed = last[~last["under_null"]]
    subjects = int(confirmed["subjects"].iloc[0])
    size, low, high = search.power_curve(fits, spec).subjects(spec.power)
    power, mcse = _rejection_rate(confirmed, spec)
    type_1_error, its_mcse = _rejection_rate(last[last["under_null"]], spec)
    notes = []
    if size < spec.smallest:
        notes.append(f"The smallest size, {spec.smallest}, already has this power.")
    elif abs(power - spec.power) > 4 * math.sqrt(spec.power * (1 - spec.power) / len(confirmed)):
        notes.append(
            "The confirming simulation misses the target power. Start the search from a design of "
            "about this size."
        )
    if np.isnan(type_1_error):
        notes.append("For the type I error, state the null hypothesis as `under_null`.")
    return {
        "subjects": subjects,
        "subjects_low": min(math.floor(low), subjects),
        "subjects_high": max(math.ceil(high), subjects),
        "power": power,
        "mcse": mcse,
        "events": confirmed["events"].mean(),
        "type_1_error": type_1_error,
        "type_1_error_mcse": its_mcse,
        "n_failed": int(confirmed["p_value"].isna().sum()),
        "note": " ".join(notes),
    }


def _rejection_rate(fits: pd.DataFrame, spec: SampleSizeSpec) -> tuple[float, float]:
    if fits.empty:
        return np.nan, np.nan
    rate = float((fits["p_value"] <= spec.level).mean())
    return rate, math.sqrt(rate * (1 - rate) / len(fits))
