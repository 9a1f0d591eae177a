"""The joint model as an estimator: what it learns from the whole sample, and says of itself."""

from contextlib import suppress

from jmsim.data.model_data import ModelData
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError
from jmsim.fitting.estimate import Estimate, Estimator
from jmsim.fitting.hazard import description
from jmsim.fitting.hazard.baseline_part import place_baselines
from jmsim.fitting.joint.fitter import JointFitter
from jmsim.fitting.joint.site_fitter import SiteFitter
from jmsim.fitting.markers.generalised import is_generalised
from jmsim.specs.fit_options import JointOptions
from jmsim.specs.models import JointSpec

_ENTRY_IN_WORDS = {
    "truncated": "truncated likelihood; the random effects are normal at time 0",
    "conditional": "conditional likelihood; the random effects are normal among those who entered",
}


class JointEstimator(Estimator):
    title = "Joint model"

    def __init__(self, spec: JointSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.baselines = place_baselines(data, spec.per_cause("baseline"), spec.knots_by_cause)
        self._whole_sample: JointFitter | None = None
        # This refuses associations that the data cannot identify. A FitError waits for `fit`.
        with suppress(FitError):
            self._whole_sample = self._fitter_for(spec.fit)(data, spec, self.baselines)
        description.notice_shared_covariates(data, spec)

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        of_markers = description.associations_in_words(self.spec)
        lines = description.hazards_in_words(data, self.spec.per_cause("baseline"), of_markers)
        if changing := [name for marker in data.markers for name in marker.changes]:
            lines["Carried forward"] = ", ".join(dict.fromkeys(changing))
        if late := int((data.events.entry > 0).sum()):
            lines["Late entry"] = f"{late:,} subjects, by the {_ENTRY_IN_WORDS[self.spec.entry]}"
        return lines

    def estimate(
        self, data: ModelData, options: JointOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        fitter = self._whole_sample
        kind = self._fitter_for(options)
        if fitter is None or data is not fitter.data or type(fitter) is not kind:
            fitter = kind(data, self.spec, self.baselines)
        beyond = self._beyond_hickey(data)
        if options.algorithm == "mcem" and (beyond or kind is SiteFitter):
            lacking = beyond or "markers that are not normal"
            raise InputError(
                f"algorithm: mcem is Hickey et al.'s, and does not take {lacking}. Use the default "
                "algorithm, which finds the maximum that Monte Carlo EM approaches."
            )
        if options.kind_of_errors == "empirical" and beyond:
            options = options.model_copy(update={"se": "empirical-centred"})
        x = fitter.start_near(near) if near else fitter.start(options.start, threads)
        if options.algorithm == "mcem":
            return fitter.by_monte_carlo(x, options, threads)
        return fitter.by_quadrature(x, options, threads)

    def _fitter_for(self, options: JointOptions) -> type[JointFitter]:
        has_sites = is_generalised(self.spec.families) or options.algorithm == "laplace"
        return SiteFitter if has_sites else JointFitter

    def _beyond_hickey(self, data: ModelData) -> str | None:
        """A feature that their algorithm, and their SEs with the jumps held fixed, were not for."""
        survival = data.events
        by_marker = next(iter(self.spec.associations.values()))
        associations = [association for listed in by_marker.values() for association in listed]
        features = {
            "trajectory: whole": self.spec.trajectory == "whole",
            "competing risks": len(survival.hazards) > 1,
            "strata": len(self.baselines) > 1,
            "late entry": survival.entry.any(),
            "covariates that change in time": len(survival.subject) > data.n_subjects
            or any(marker.changes for marker in data.markers),
            f"a {self.baselines[0].kind.name} baseline": self.baselines[0].kind.is_smooth,
            "associations other than value, slope and shared": any(
                a.covariate or a.name not in ("value", "slope", "shared") for a in associations
            ),
        }
        return next((feature for feature, is_there in features.items() if is_there), None)
