"""The joint model as an estimator: what it learns from the whole sample, and says of itself."""

from contextlib import suppress

from jmsim.data.model_data import ModelData
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError
from jmsim.fitting.estimate import Estimate, Estimator
from jmsim.fitting.hazard.baseline_part import place_baselines
from jmsim.fitting.joint.fitter import JointFitter
from jmsim.fitting.joint.integrators import NormalIntegrator, SiteIntegrator
from jmsim.fitting.markers.generalised import is_generalised
from jmsim.specs.fit_options import JointOptions
from jmsim.specs.models import JointSpec
from jmsim.specs.structures import shared_covariate_cautions

_ENTRY_IN_WORDS = {
    "truncated": "truncated likelihood; the random effects are normal at time 0",
    "conditional": "conditional likelihood; the random effects are normal among those who entered",
}


class JointEstimator(Estimator):
    title = "Joint model"

    def __init__(self, spec: JointSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.baselines = place_baselines(data, self.structure, spec.knots_by_cause)
        self._whole_sample: JointFitter | None = None
        # This refuses associations that the data cannot identify. A FitError waits for `fit`.
        with suppress(FitError):
            self._whole_sample = self._fitter(data, spec.fit)
        self.cautions += shared_covariate_cautions(self.structure, spec)

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        lines = super().hazard_in_words(data)
        if changing := [name for marker in data.markers for name in marker.changes]:
            lines["Carried forward"] = ", ".join(dict.fromkeys(changing))
        if late := int((data.events.entry > 0).sum()):
            likelihood = _ENTRY_IN_WORDS[self.structure.entry]
            lines["Late entry"] = f"{late:,} subjects, by the {likelihood}"
        return lines

    def estimate(
        self, data: ModelData, options: JointOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        fitter = self._fitter(data, options)
        beyond = self._beyond_hickey(data)
        if options.algorithm == "mcem" and (beyond or is_generalised(self.structure)):
            lacking = beyond or "markers that are not normal"
            raise InputError(
                f"algorithm: mcem is Hickey et al.'s, and does not take {lacking}. Use the default "
                "algorithm, which finds the maximum that Monte Carlo EM approaches."
            )
        if options.kind_of_errors == "empirical" and beyond:
            options = options.model_copy(update={"se": "empirical-centred"})
        return fitter.fit(options, threads, near)

    def _fitter(self, data: ModelData, options: JointOptions) -> JointFitter:
        has_sites = is_generalised(self.structure) or options.algorithm == "laplace"
        integrator_class = SiteIntegrator if has_sites else NormalIntegrator
        kept = self._whole_sample
        is_same = kept and kept.data is data and kept.structure is self.structure
        if kept and is_same and kept.integrator_class is integrator_class:
            return kept
        return JointFitter(data, self.structure, self.baselines, integrator_class)

    def _beyond_hickey(self, data: ModelData) -> str | None:
        """A feature that their algorithm, and their SEs with the jumps held fixed, were not for."""
        survival = data.events
        hazard, *others = self.structure.hazards.values()
        features = {
            "trajectory: whole": hazard.trajectory == "whole",
            "competing risks": others,
            "strata": len(self.baselines) > 1,
            "late entry": survival.entry.any(),
            "covariates that change in time": len(survival.subject) > data.n_subjects
            or any(marker.changes for marker in data.markers),
            f"a {hazard.baseline} baseline": self.baselines[0].kind.is_smooth,
            "effects that change with time": hazard.time_functions,
            "associations other than value, slope and shared": any(
                term.modifier or term.association.name not in ("value", "slope", "shared")
                for term in hazard.associations
            ),
        }
        return next((feature for feature, is_there in features.items() if is_there), None)
