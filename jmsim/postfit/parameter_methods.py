"""The methods of `Results` that read its table of parameters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jmsim.data.formula.formulas import in_any_order
from jmsim.errors import InputError, NotInThisFit, suggestion
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit import inference
from jmsim.postfit.derived import parse_derived
from jmsim.prediction.levels import chosen_alpha
from jmsim.structure.parameters import Parameter


class ParameterMethods:
    model: Model
    raw_estimate: Estimate

    @property
    def _order(self) -> list[int]:
        return inference.display_order(self.raw_estimate)

    def tidy(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """A row for each parameter. Every other view of the parameters comes from this table.

        Parameters
        ----------
        alpha, level : float, optional
            Give `alpha` or `level`, but not both. The intervals have the level 1 - alpha, which by
            default is 0.95. After a bootstrap they are percentile intervals.

        Returns
        -------
        DataFrame
            With the columns component, outcome, term, estimate, std_error, statistic, p_value,
            ci_low and ci_high.

        Examples
        --------
        >>> fit.tidy()[["component", "outcome", "term", "estimate"]].head(3).round(2)
              component outcome       term  estimate
        0  longitudinal    bili  Intercept      0.56
        1  longitudinal    bili       year      0.19
        2  longitudinal    bili        trt     -0.13
        """
        return self._tidy(chosen_alpha(alpha, level))

    def _tidy(self, alpha: float) -> pd.DataFrame:
        labels = pd.DataFrame(self.raw_estimate.parameters, columns=Parameter._fields)
        table = labels.assign(**inference.tidy_columns(self.raw_estimate, alpha))
        return table.iloc[self._order].reset_index(drop=True)

    def _by_name(self, alpha: float | None = None, level: float | None = None) -> pd.DataFrame:
        names = self.raw_estimate.names
        return self.tidy(alpha, level=level).set_axis([names[j] for j in self._order])

    @property
    def params(self) -> pd.Series:
        """The estimates, by name.

        Examples
        --------
        >>> print(fit.params["survival:age"].round(3))
        0.063
        """
        return self._by_name()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by name. They are NaN where the fit has none.

        Examples
        --------
        >>> print(fit.bse["survival:age"].round(3))
        0.009
        """
        return self._by_name()["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald tests of zero, by name. Variances and baselines have none.

        Examples
        --------
        >>> print(fit.pvalues["survival:trt"].round(2))
        0.45
        """
        return self._by_name()["p_value"]

    def conf_int(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Confidence intervals, by name.

        Parameters
        ----------
        alpha, level : float, optional
            Give `alpha` or `level`, but not both. The intervals have the level 1 - alpha, which by
            default is 0.95.

        Returns
        -------
        DataFrame
            The lower limits are the column 0 and the upper ones 1, as in statsmodels.

        Examples
        --------
        >>> fit.conf_int(level=0.9).loc["survival:trt"].round(2).tolist()
        [-0.58, 0.21]
        """
        return self._by_name(alpha, level)[["ci_low", "ci_high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, with their names on both axes.

        Examples
        --------
        >>> print(fit.cov_params().loc["survival:trt", "survival:trt"].round(3))
        0.057
        """
        names = self.params.index
        covariance = self.raw_estimate.covariance
        values = np.nan if covariance is None else covariance[np.ix_(self._order, self._order)]
        return pd.DataFrame(values, names, names)

    def wald_test(self, terms: str | Sequence[str]) -> inference.WaldTest:
        """Test that some parameters are all zero.

        Parameters
        ----------
        terms : str or list of str
            Full names, or bare terms. A bare term such as "trt" stands for it in every submodel.

        Returns
        -------
        WaldTest
            With the chi-squared `statistic`, its `df` and `pvalue`, and the `terms` tested.

        Examples
        --------
        >>> test = fit.wald_test("trt")
        >>> test.terms, round(test.pvalue, 2)
        (['longitudinal:bili:trt', 'survival:trt'], 0.5)
        """
        return inference.wald_test(self.raw_estimate, terms)

    def derive(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        alpha: float | None = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        expressions : str, list of str, or dict
            Each is arithmetic on parameters' names. A dict gives each expression a name, which the
            other expressions may use. The null value of the test is 0, or 1 for a ratio such as
            exp(...).
        alpha, level : float, optional
            Give `alpha` or `level`, but not both. The intervals have the level 1 - alpha, which by
            default is 0.95. After a bootstrap they are percentile intervals.

        Returns
        -------
        DataFrame
            With the columns estimate, std_error, statistic, p_value, ci_low and ci_high.

        Examples
        --------
        >>> total = "survival:trt + association:bili:value * longitudinal:bili:trt"
        >>> table = fit.refit(trajectory="whole").derive({"total": total, "ratio": "exp(total)"})
        >>> table[["estimate", "ci_low", "ci_high"]].round(1)
               estimate  ci_low  ci_high
        total      -0.2    -0.7      0.3
        ratio       0.8     0.5      1.3
        """
        named = expressions if isinstance(expressions, Mapping) else {}
        texts = [expressions] if isinstance(expressions, str) else list(expressions)
        names = self.raw_estimate.names
        places = {in_any_order(name): place for place, name in enumerate(names)}
        inferred = inference.inferred(self.raw_estimate, chosen_alpha(alpha, level))
        rows = {}
        for label in texts:
            derived = parse_derived(named.get(label, label), named)
            for term in derived.terms:
                if in_any_order(term) not in places:
                    raise InputError(f"There is no parameter '{term}'. {suggestion(term, names)}")
            of_terms = [places[in_any_order(term)] for term in derived.terms]
            rows[label] = inferred.derived_row(derived, of_terms)
        return pd.DataFrame.from_dict(rows, orient="index")

    def hazard_ratios(
        self, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """The hazard ratio for one unit of each covariate and association.

        Parameters
        ----------
        alpha, level : float, optional
            Give `alpha` or `level`, but not both. The intervals have the level 1 - alpha, which by
            default is 0.95.

        Returns
        -------
        DataFrame
            With the columns hazard_ratio, ci_low, ci_high and p_value.

        Examples
        --------
        >>> fit.hazard_ratios().round(2)
                                hazard_ratio  ci_low  ci_high  p_value
        survival:age                    1.06    1.05     1.08     0.00
        survival:trt                    0.83    0.52     1.33     0.45
        association:bili:value          3.82    3.13     4.67     0.00
        """
        table = self._by_name(alpha, level)
        parameters = self.raw_estimate.parameters
        table = table[[inference.is_log_hazard_ratio(parameters[j]) for j in self._order]]
        ratios = np.exp(table[["estimate", "ci_low", "ci_high"]])
        return ratios.rename(columns={"estimate": "hazard_ratio"}).assign(p_value=table["p_value"])

    @property
    def sigma(self) -> pd.Series:
        """The residual standard deviations, by marker. A lognormal one's is on the log scale.

        Markers of other families are left out, and so is a marker with `log_sd`, which has no
        single SD.

        Examples
        --------
        >>> fit.sigma.round(3).to_dict()
        {'bili': 0.347}
        """
        population = self.raw_estimate.population
        structure = population.structure
        sds: dict[str, float] = {}
        for marker in structure.markers:
            values = population.values_of(marker.dispersion)
            if structure.copula:  # It has SDs themselves, and may have one for each visit.
                labels = [marker.name + visit for visit in structure.copula.sd_visits]
                sds |= dict(zip(labels, values, strict=True))
            elif [own.term for own in marker.dispersion] == ["sigma2"]:
                sds[marker.name] = values[0] ** 0.5
        return pd.Series(sds, name="sigma", dtype=float)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects.

        Examples
        --------
        >>> fit.cov_re.round(2)
                        bili.Intercept  bili.year
        bili.Intercept            1.00       0.08
        bili.year                 0.08       0.03
        """
        names = self._effect_names
        return pd.DataFrame(self.raw_estimate.population.covariance, names, names)

    @property
    def _effect_names(self) -> list[str]:
        if self.raw_estimate.random_effects is None:
            raise NotInThisFit("This model has no random effects to show for its subjects.")
        return self.raw_estimate.structure.effects.names
