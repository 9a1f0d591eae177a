"""`jmsim predict`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from jmsim.cli import status
from jmsim.data.reading.files import FileOptions, open_table
from jmsim.errors import InputError
from jmsim.postfit.results import load_fit
from jmsim.study import store


def run(arguments: Namespace) -> int:
    fit = load_fit(arguments.fit)
    if not (arguments.data or arguments.subject):
        raise InputError("Give the subjects' rows with --data.")
    if arguments.scale and arguments.what != "markers":
        raise InputError("--scale is for --what markers.")
    options = FileOptions(
        [fit.model.spec.id],
        fit.model.codings.label_columns,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )
    visits = [open_table(Path(name), options) for name in arguments.data or ()]
    subjects = arguments.survival_data and open_table(Path(arguments.survival_data), options)
    predictions: dict[str, Callable[..., Any]] = {
        "survival": fit.predict_survival,
        "incidence": fit.predict_incidence,
        "events": fit.predict_events,
        "states": fit.predict_states,
        "markers": partial(fit.predict_markers, scale=arguments.scale or "response"),
    }
    table = predictions[arguments.what](
        arguments.times,
        subject=arguments.subject,
        data=visits[0] if len(visits) == 1 else visits or None,
        survival_data=subjects,
        landmark=arguments.landmark,
        draws=arguments.draws,
        level=arguments.level,
        seed=arguments.seed,
        interval=arguments.interval,
    )
    print(store.as_csv(table), end="")
    return status.SUCCESS
