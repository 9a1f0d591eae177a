"""The figures stage: each figure as PNG and PDF, and their captions."""

import json
import warnings
from pathlib import Path

import matplotlib as mpl
import seaborn as sns

from jmsim import whole_files
from jmsim.report.figures import of_data, of_estimates, of_grids, of_performance
from jmsim.report.figures import of_grids as of_sample_size
from jmsim.report.figures import of_performance as of_verdicts
from jmsim.report.figures.canvas import Drawing
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from jmsim.study.definition.study import Study
from jmsim.study.paths import file_name

# Each returns None if the study has nothing for it.
_KINDS = {
    "agreement": of_verdicts.agreement,
    "bias": of_performance.bias,
    "box": of_estimates.box_plots,
    "scatter": of_estimates.scatter_plots,
    "zip": of_performance.zip_plot,
    "power": of_grids.power,
    "sample-size": of_sample_size.power_curves,
    "nested-loop": of_grids.nested_loop,
    "profiles": of_data.profiles,
    "kaplan-meier": of_data.kaplan_meier,
    "predictions": of_data.predictions,
}
_DEFAULT_KINDS = {
    "agreement": "agreement",
    "bias": "bias",
    "coverage": "zip",
    "power": "power",
    "nested-loop": "nested-loop",
}


def write_figures(study: Study, folder: Path, output: Path) -> None:
    findings = Findings(study, folder)
    specs = study.spec.figures
    if specs is None:
        specs = {
            name: FigureSpec.model_validate({"kind": kind}) for name, kind in _DEFAULT_KINDS.items()
        }
    if study.sample_size and all(spec.kind != "sample-size" for spec in specs.values()):
        specs = {"sample-size": FigureSpec(kind="sample-size")} | specs
    look = {
        **sns.axes_style("ticks"),
        **sns.plotting_context("paper"),
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    captions = {}
    with whole_files.atomically(output) as scratch, mpl.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        scratch.mkdir()
        for name, spec in specs.items():
            draw = _KINDS[spec.kind]
            if drawing := draw(findings, spec):
                _save(drawing, scratch, file_name(name))
                captions[file_name(name)] = (spec.caption or drawing.caption).strip()
        (scratch / "captions.json").write_text(json.dumps(captions, indent=2))


def _save(drawing: Drawing, folder: Path, name: str) -> None:
    figure = drawing.figure
    engine = figure.get_layout_engine()
    assert engine is not None
    engine.execute(figure)
    figure.set_layout_engine(None)  # Saving would lay it out twice more, which is most of the cost.
    figure.savefig(folder / f"{name}.png", dpi=130)
    figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
