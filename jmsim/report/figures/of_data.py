"""Figures of a scenario's real data, through the formulas of one of its methods."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns

from jmsim.data.model_data import ModelData
from jmsim.engine.hazard.kaplan_meier import kaplan_meier as product_limit
from jmsim.errors import quietly
from jmsim.fitting.model import Model
from jmsim.markup.text import figure_text
from jmsim.plots import of_profiles
from jmsim.postfit.results import Results
from jmsim.report.figures import canvas
from jmsim.report.figures.canvas import Drawing
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from jmsim.study.names import listed
from jmsim.study.running.fitting import real_input

_MOST_LANDMARKS = 6


def _model(findings: Findings, spec: FigureSpec, method_name: str) -> Any:
    (scenario,) = findings.study.chosen(listed(spec.scenario))
    method: Any = scenario.methods[method_name]
    with quietly():
        return Model.from_spec(method.spec, *real_input(findings.study, scenario, method))


def _data(findings: Findings, spec: FigureSpec) -> ModelData:
    return _model(findings, spec, listed(spec.method)[0]).data


def profiles(findings: Findings, spec: FigureSpec) -> Drawing | None:
    data = _data(findings, spec)
    if not data.markers:
        return None
    outcomes = of_profiles.outcome_subsets(data) if data.survival else {}
    shape = {"rows": len(data.markers), "columns": len(outcomes) or 1}
    figure, axes = canvas.panels(**shape, width=4, height=2.3, sharex=True, sharey="row")
    of_profiles.profiles(data, outcomes, grid=axes)
    return Drawing(figure, "Each subject's markers by outcome, with a natural spline through them.")


def kaplan_meier(findings: Findings, spec: FigureSpec) -> Drawing | None:
    data = _data(findings, spec)
    if not data.survival:
        return None
    survival = data.survival
    curve = product_limit(survival.time, survival.status > 0, survival.entry)
    figure, axes = canvas.panels(width=5.5, height=3.2)
    ax = axes[0, 0]
    sns.lineplot(
        x=np.append(0, curve.times),
        y=np.append(1, curve.survival),
        drawstyle="steps-post",
        estimator=None,
        sort=False,
        ax=ax,
    )
    ax.fill_between(curve.times, *curve.band(), step="post", alpha=0.25, linewidth=0)
    ax.set(xlabel=figure_text(data.time_name), ylabel="probability of survival", ylim=(0, 1.02))
    return Drawing(figure, "The Kaplan-Meier curve, with its pointwise 95% band.")


def predictions(findings: Findings, spec: FigureSpec) -> Drawing | None:
    """A row for each subject, and a panel for each of its visits as the landmark."""
    colours = canvas.method_colours(listed(spec.method))
    fits = {name: _fit_without_errors(_model(findings, spec, name)) for name in colours}
    first = next(iter(fits.values()))
    data = first.model.data
    marker = data.markers[0]
    end = data.events.time.max()
    measurements = first.fitted()
    measurements = measurements[measurements["marker"] == marker.name]
    by_subject = {
        subject: measurements[measurements["id"].astype(str) == subject]
        for subject in listed(spec.subjects)
    }
    values = pd.concat(by_subject.values())["observed"]
    most_visits = max(visits["time"].nunique() for visits in by_subject.values())
    columns = min(max(1, most_visits), _MOST_LANDMARKS)
    figure, axes = canvas.panels(rows=len(by_subject), columns=columns, width=2.5, height=2.4)
    for row, (subject, visits) in zip(axes, by_subject.items(), strict=True):
        landmarks = np.unique(visits["time"])[:columns]
        for ax, landmark in zip(row, landmarks, strict=False):
            survival_ax = _survival_axis(ax, is_labelled=bool(landmark == landmarks[-1]))
            for name, fit in fits.items():
                given = {"subject": visits["id"].iloc[0], "landmark": landmark, "draws": 0}
                means = fit.predict_markers(np.linspace(0, landmark, 12), **given)
                mean = means[means["marker"] == marker.name]
                symbol = "_" if landmark == 0 else ""  # A line of no length would not show.
                ax.plot(mean["time"], mean["prediction"], color=colours[name], marker=symbol)
                survival = fit.predict_survival(np.linspace(landmark, end, 25), **given)
                survival_ax.plot(survival["time"], survival["survival"], color=colours[name])
            seen = visits[visits["time"] <= landmark]
            sns.scatterplot(seen, x="time", y="observed", color="black", s=16, ax=ax, zorder=3)
            ax.axvline(landmark, color="0.5", linestyle=":", linewidth=1)
            ax.set(
                xlim=(-0.04 * end, end),
                ylim=(min(0, values.min()), 1.15 * values.max()),
                xlabel=figure_text(data.time_name),
                ylabel=figure_text(marker.response.text) if ax is row[0] else "",
                title=figure_text(f"subject {subject}, t = {landmark:g}"),
            )
            ax.tick_params(labelleft=ax is row[0])
        for spare in row[len(landmarks) :]:
            spare.remove()
    canvas.add_method_legend(figure, findings, colours)
    caption = (
        "Left of each landmark, the marker and its fitted trajectory; right of it, "
        "predicted survival."
    )
    return Drawing(figure, caption)


def _fit_without_errors(model: Any) -> Results:
    options = model.spec.fit.model_copy(update={"se": "none", "bootstrap": 0, "progress": False})
    return Results.from_model(model, options)


def _survival_axis(ax: Any, *, is_labelled: bool) -> Any:
    right = ax.twinx()
    right.set(ylim=(0, 1.03), ylabel="survival" if is_labelled else "")
    right.tick_params(labelright=is_labelled)
    right.spines["right"].set_visible(True)
    return right
