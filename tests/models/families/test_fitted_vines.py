"""Pairs and vines as a user fits and reads them. The published fits are those of the R package VineCopula."""

import pandas as pd
import pytest
import torch

import torchcop as tc
from torchcop.models._families import PAIR_NAMES, make_family

PATH = ["BMW.DE", "ALV.DE", "BAS.DE", "BAYN.DE"]
FAMILIES = [["gumbel_180", "student_t", "student_t"], ["gumbel", "frank"], ["frank"]]


def fit(table, copula, **keywords):
    return tc.fit(tc.models.Multivariate(copula, "uniform", **keywords), table, method="mle", progress=False)


@pytest.fixture(scope="module")
def dax(data_folder):
    return pd.read_csv(data_folder / "daxreturns.csv")


@pytest.mark.parametrize("selected", [False, True])
@pytest.mark.parametrize(
    ("columns", "name", "expected", "log_likelihood"),
    [
        (["BAS.DE", "BAYN.DE"], "student_t", {"rho": 0.64812, "df": 2.4784}, 71.620),
        (["ALV.DE", "BAS.DE"], "student_t", {"rho": 0.61007, "df": 3.5499}, 55.844),
        (["BMW.DE", "ALV.DE"], "gumbel_180", {"theta": 1.61535}, 42.302),
    ],
)
def test_published_pairs(dax, columns, name, expected, log_likelihood, selected):
    posterior = fit(dax[columns][:250], "vine" if selected else name)
    assert {key: float(posterior.samples[key]) for key in expected} == pytest.approx(expected, rel=1e-4)
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)
    if selected:
        assert posterior.copula().summary()["family"].tolist() == [name]


@pytest.mark.parametrize(
    ("copula", "keywords"), [("vine", {}), ("d_vine", {}), ("d_vine", {"pair": FAMILIES, "stepwise": True})]
)
def test_published_vine(dax, copula, keywords):
    posterior = fit(dax[PATH][:250], copula, **keywords)
    edges = posterior.copula().summary(PATH)
    assert posterior.copula().structure == tc.VineStructure.d_vine(4)
    assert edges.groupby("tree")["family"].agg(list).tolist() == FAMILIES
    assert edges["theta"].dropna().tolist() == pytest.approx([1.62, 1.22, 1.111, 1.183], abs=5e-3)
    assert edges["df"].dropna().tolist() == pytest.approx([3.55, 2.48], abs=5e-3)
    found = [posterior.diagnostics[name] for name in ("log_likelihood", "aic")]
    assert found == pytest.approx([187.94, -359.87], abs=5e-3)


def test_a_selected_vine_is_refitted_jointly_from_its_summary(dax):
    table = dax[sorted(PATH)][:250]
    vine = fit(table, "vine").copula()
    pair = vine.summary().groupby("tree")["family"].agg(list).tolist()
    joint, u = fit(table, "vine", structure=vine.structure, pair=pair), torch.tensor(table.to_numpy())
    assert joint.diagnostics["log_likelihood"] == pytest.approx(float(joint.copula().log_prob(u).sum()))
    assert 0.01 < joint.diagnostics["log_likelihood"] - float(vine.log_prob(u).sum()) < 2


def test_all_of_dax_reaches_the_aic_of_pyvinecopulib(dax):
    posterior = fit(dax, "vine")
    value = float(posterior.copula().log_prob(torch.tensor(dax.to_numpy())).sum())
    size = int(posterior.copula().summary()[["rho", "df", "theta"]].count().sum())
    assert posterior.diagnostics["aic"] == pytest.approx(2 * size - 2 * value)
    assert posterior.diagnostics["aic"] < -9821.4 + 10


def test_the_summary_names_each_edge_and_gives_its_own_measures():
    gaussian = tc.GaussianCopula(torch.tensor([[1, 0.5], [0.5, 1]]))
    pairs = [[tc.RotatedCopula(tc.ClaytonCopula(2.0), 180), gaussian], [tc.IndependenceCopula()]]
    expected = {
        "tree": [0, 0, 1],
        "first": ["c", "a", "c"],
        "second": ["a", "b", "b"],
        "given": [(), (), ("a",)],
        "family": ["clayton_180", "gaussian", "independence"],
        "theta": [2, None, None],
        "rho": [None, 0.5, None],
        "kendall_tau": [1 / 2, 1 / 3, 0],
        "lower_tail": [0.0, 0, 0],
        "upper_tail": [0.5**0.5, 0, 0],
    }
    vine = tc.VineCopula.d_vine(pairs, order=[2, 0, 1])
    pd.testing.assert_frame_equal(vine.summary("abc"), pd.DataFrame(expected))
    assert vine.truncate(0).summary().empty
    with pytest.raises(ValueError, match="each of the 3 columns"):
        vine.summary("ab")
    with pytest.raises(ValueError, match="batch of shape"):
        vine.expand((2,)).summary()


@pytest.mark.parametrize("name", PAIR_NAMES)
def test_the_summary_spells_families_and_parameters_as_the_model_does(name):
    family = make_family(name, 2)
    free = torch.full((family.size,), 0.3, dtype=torch.float64)
    (edge,) = tc.VineCopula.d_vine([[family.copula(free)]]).summary().to_dict("records")
    assert edge["family"] == name
    for parameter, value in family.parameters(free).items():
        assert edge[parameter] == pytest.approx(float(value))
