import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmsim.study.performance.measures import MEASURES, Z, performance

TRUE = 0.8


def replicates(rng, n=400):
    estimate = rng.normal(0.9, 0.3, n)
    error = rng.lognormal(np.log(0.25), 0.2, n)
    return {
        "estimate": estimate,
        "std_error": error,
        "ci_low": estimate - Z * error,
        "ci_high": estimate + Z * error,
        "p_value": rng.random(n) ** 3,
        "true": np.full(n, TRUE),
        "unflagged": np.where(np.arange(n) % 4, estimate, np.nan),
        "reference": estimate + rng.normal(0, 0.2, n),
        "score": estimate,
        "has_converged": 1.0 * (rng.random(n) < 0.9),
        "chosen_by_aic": rng.choice([0, 0.5, 1], n),
        "chosen_by_bic": 1.0 * (rng.random(n) < 0.2),
        "cpu_seconds": rng.exponential(0.01, n),
    }


def measured(quantities):
    return {m.measure: (m.value, m.mcse, m.n_used) for m in performance(quantities)}


def test_each_measure_is_its_definition():
    q = replicates(np.random.default_rng(1))
    x, se, other = q["estimate"], q["std_error"], q["reference"]
    model_se = np.sqrt(np.mean(se**2))
    assert {name: row[0] for name, row in measured(q).items()} == pytest.approx(
        {
            "mean": x.mean(),
            "bias": x.mean() - TRUE,
            "relative_bias": (x.mean() - TRUE) / TRUE,
            "empirical_se": x.std(ddof=1),
            "empirical_se_unflagged": np.nanstd(q["unflagged"], ddof=1),
            "kurtosis": np.mean((x - x.mean()) ** 4) / x.var() ** 2 - 3,
            "mean_se": se.mean(),
            "median_se": np.median(se),
            "model_se": model_se,
            "relative_error_model_se": 100 * (model_se / x.std(ddof=1) - 1),
            "mse": np.mean((x - TRUE) ** 2),
            "rmse": np.sqrt(np.mean((x - TRUE) ** 2)),
            "coverage": np.mean(abs(x - TRUE) <= Z * se),
            "bias_eliminated_coverage": np.mean(abs(x - x.mean()) <= Z * se),
            "rejection_rate": np.mean(q["p_value"] <= 0.05),
            "mse_ratio": np.mean((x - TRUE) ** 2) / np.mean((other - TRUE) ** 2),
            "relative_precision": 100 * (other.var() / x.var() - 1),
            "difference": np.mean(x - other),
            "median_bias": np.median(x) - TRUE,
            "interval_width": 2 * Z * se.mean(),
            "converged": q["has_converged"].mean(),
            "selected_by_aic": q["chosen_by_aic"].mean(),
            "selected_by_bic": q["chosen_by_bic"].mean(),
            "seconds": q["cpu_seconds"].mean(),
        }
    )


def test_each_monte_carlo_error_is_the_spread_between_studies():
    rng = np.random.default_rng(2)
    studies = [measured(replicates(rng, 1000)) for _ in range(400)]
    for name in MEASURES:
        values, errors, _ = np.transpose([study[name] for study in studies])
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.15), name


@given(st.integers(0, 1000))
def test_the_order_of_replicates_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    q, order = replicates(rng, 50), rng.permutation(50)
    shuffled = measured({name: values[order] for name, values in q.items()})
    np.testing.assert_allclose(list(shuffled.values()), list(measured(q).values()), atol=1e-10)


def test_a_replicate_counts_for_the_measures_that_it_can_serve():
    q = replicates(np.random.default_rng(3), 20)
    q["std_error"][:3] = q["reference"][-5:] = np.nan
    used = {name: row[2] for name, row in measured(q).items()}
    assert (used["bias"], used["mean_se"], used["mse_ratio"]) == (20, 17, 15)
    assert "relative_bias" not in measured(q | {"true": np.zeros(20)})


def test_an_interval_that_is_open_at_one_end_counts():
    limits = {"ci_low": np.array([0, 2, np.nan]), "ci_high": np.array([np.inf, np.inf, 1])}
    value, _, n_used = measured(limits | {"true": np.ones(3)})["coverage"]
    assert (value, n_used) == (0.5, 2)
