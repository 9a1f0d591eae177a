"""A fit's summary, for a terminal or a notebook."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from jmsim.components.predictors import OTHER_PREDICTORS
from jmsim.fitting.estimate import Estimate, is_loading
from jmsim.fitting.model import Model
from jmsim.markup.text import NO_MATHEMATICS
from jmsim.postfit.event_facts import event_facts, frailty_in_words
from jmsim.postfit.inference import criteria
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.parameters import Parameter

_KINDS_OF_ERRORS = {"none": "none", "robust": "robust, by the sandwich over subjects"}


@dataclass(frozen=True, repr=False)
class Summary:
    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    level: float
    warnings: list[str]

    def _blocks(self) -> list[tuple[list[str], list[list[str]]]]:
        """The heading row and the rows of each block."""
        headings = ["estimate", "SE", "z", "p", f"{100 * self.level:g}% low", "high"]
        blocks: dict[str, list[list[str]]] = {}
        for row in self.table.itertuples():
            parameter = Parameter(row.component, row.outcome, row.term)
            title = parameter.block.removeprefix("the ")
            term = row.term
            if row.component in ("residual", "association"):  # Too few for a block each.
                title = f"{row.component}s"
                term = f"{parameter.outcome_in_words}: {term}{' loading' * is_loading(parameter)}"
            p_value = "<0.0001" if row.p_value < 1e-4 else _number(row.p_value, ".4f")
            cells = [
                _number(row.estimate),
                _number(row.std_error),
                _number(row.statistic, ".2f"),
                p_value,
            ]
            blocks.setdefault(title, []).append(
                [term, *cells, _number(row.ci_low), _number(row.ci_high)]
            )
        return [([title[0].upper() + title[1:], *headings], rows) for title, rows in blocks.items()]

    def __repr__(self) -> str:
        blocks = self._blocks()
        every = [row for heading, rows in blocks for row in (heading, *rows)]
        sizes = [max(map(len, column)) + 2 for column in zip(*every, strict=True)]
        first, *widths = sizes or [0]

        def line(label: str, cells: list[str]) -> str:
            return (label.ljust(first) + "".join(map(str.rjust, cells, widths))).rstrip()

        lines = [self.title]
        for name, value in self.facts.items():
            label = f"  {name + ': ':17}"
            if "\n" in value:  # A table.
                lines.append(label + value.replace("\n", "\n" + " " * len(label)))
            else:
                lines += textwrap.wrap(value, 100, initial_indent=label, subsequent_indent=" " * 19)
        for heading, rows in blocks:
            lines += ["", line(heading[0], heading[1:]), *(line(f"  {r[0]}", r[1:]) for r in rows)]
        for warning in self.warnings:
            lines += ["", textwrap.fill(f"Warning: {warning}", 88)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        def line(tag: str, row: list[str], style: str = "") -> str:
            sides = ["left", *["right"] * (len(row) - 1)]
            cells = (
                f'<{tag} style="text-align:{side};padding:0.15em 0.6em">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f'<tr style="{style}">{"".join(cells)}</tr>'

        def fact(name: str, value: str) -> str:
            if "\n" not in value:
                return escape(f"{name}: {value}")
            style = "display:inline-block;vertical-align:top;white-space:pre;font-family:monospace"
            return f'{escape(name)}: <span style="{style}">{escape(value)}</span>'

        facts = "<br>".join(fact(name, value) for name, value in self.facts.items())
        body = "".join(
            line("th", heading, "border-top:1px solid") + "".join(line("td", row) for row in rows)
            for heading, rows in self._blocks()
        )
        warnings = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings)
        return (
            f'<div class="{NO_MATHEMATICS}"><p><b>{escape(self.title)}</b><br>{facts}</p>'
            f'<table style="border-collapse:collapse;white-space:nowrap">{body}</table>'
            f"{warnings}</div>"
        )


def facts(model: Model, estimate: Estimate, options: FitOptions) -> dict[str, str]:
    """The lines above the tables."""
    data = model.data
    fit = criteria(estimate)
    if estimate.resamples is not None:
        fits = np.isfinite(estimate.resamples[:, 0]).sum()
        errors = f"{fits} bootstrap fits, with percentile intervals"
    else:
        errors = _KINDS_OF_ERRORS.get(options.se, f"{options.kind_of_errors} information")
    converged = "yes" if estimate.converged else "NO"
    likelihood = "Log-likelihood, by REML" if getattr(options, "reml", False) else "Log-likelihood"
    lines = {
        "Subjects": f"{data.n_subjects:,}",
        **(event_facts(data.survival) if data.survival else {}),
        "Measurements": ", ".join(f"{m.name} {len(m.y):,}" for m in data.markers),
        "Transformed": ", ".join(
            f"{m.name} is {m.response.text}" for m in data.markers if not m.response.is_column
        ),
        **_families(model),
        "Random effects": estimate.structure.effects.in_words(),
        **model.estimator.hazard_in_words(data),
        "Frailty": frailty_in_words(estimate.population),
        likelihood: f"{fit['loglik']:.3f} (AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f})",
        "Ties": "by Efron's rule" if getattr(options, "ties", "") == "efron" else "",
        "Converged": f"{converged}, after {estimate.iterations} iterations",
        "Integration": estimate.integration.describe() if estimate.integration else "",
        "Standard errors": errors,
    }
    if np.isnan(estimate.loglik):  # Two stages have no one likelihood.
        del lines[likelihood]
    if not estimate.parameters:
        del lines["Converged"]
        lines["Standard errors"] = "none" if options.se == "none" else "Greenwood's"
        lines["Estimates"] = "it has no parameters; see marginal(), contrast() and plot_marginal()"
    return {label: text for label, text in lines.items() if text}


def _families(model: Model) -> dict[str, str]:
    """How each marker that is not plainly normal was modelled and coded."""
    lines = {}
    for written, marker in zip(model.codings.formulas.markers, model.data.markers, strict=True):
        family = model.spec.families[marker.name]
        if family.has_closed_form:
            continue
        words = [f"{family.name}, with the {family.link} link"]
        if marker.labels:
            first = 1 if written.range.labels == "grades" else 0
            words.append(", ".join(f"{word} = {k}" for k, word in enumerate(marker.labels, first)))
        if marker.is_hurdle:
            words.append(f"{(marker.y == 0).sum():,} zeros")
        words += [f"a regression for its {OTHER_PREDICTORS[name]}" for name in marker.others]
        if written.offset:
            words.append(f"offset {written.offset.text}")
        for side, limit, end in zip((-1, 1), written.limits, ("lower", "upper"), strict=True):
            if limit:
                words.append(
                    f"{(marker.observed.side == side).sum():,} at the {end} limit, {limit.text}"
                )
        lines[f"Family of {marker.name}"] = "; ".join(words)
    return lines


def _number(value: float, layout: str = "") -> str:
    if np.isnan(value):
        return ""
    return format(value, layout or (".4f" if 1e-3 <= abs(value) < 1e6 else ".2e"))
