import json

import pyro.distributions as pyro_dist
import pytest
import safetensors.torch
import torch
import torch.distributions as dist
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch.distributions import transforms

from torchcop.margins import AsymmetricLaplace, KernelDensity, margin_from_state, margin_state, probability, quantile

A, B = torch.tensor([0.7, 2.5], dtype=torch.float64), torch.tensor(3.1, dtype=torch.float64, requires_grad=True)
ONE_PARAMETER = ["Chi2", "Exponential", "HalfCauchy", "HalfNormal"]
TWO_PARAMETERS = ["Beta", "Cauchy", "FisherSnedecor", "Gamma", "Gumbel", "InverseGamma", "Kumaraswamy", "Laplace"]
TWO_PARAMETERS += ["LogNormal", "Normal", "Pareto", "StudentT", "Uniform", "Weibull"]
STEPS = [
    transforms.TanhTransform(),
    transforms.ComposeTransform([transforms.AffineTransform(0.1, -A), transforms.SigmoidTransform()]),
    transforms.PowerTransform(B),
    transforms.SoftplusTransform().inv,
    transforms.ExpTransform(),
]
MARGINS = [
    *(getattr(module, name)(A) for module in (dist, pyro_dist) for name in ONE_PARAMETER),
    *(getattr(module, name)(A, B) for module in (dist, pyro_dist) for name in TWO_PARAMETERS),
    pyro_dist.Logistic(A, B),
    pyro_dist.SoftLaplace(A, B),
    pyro_dist.SkewLogistic(A, B, A),
    pyro_dist.AffineBeta(A, B, A, B),
    pyro_dist.AsymmetricLaplace(A, B, A),
    AsymmetricLaplace(A, B, 0.3),
    AsymmetricLaplace(0.1, 0.2, 0.3),
    dist.MixtureSameFamily(dist.Categorical(probs=A), dist.Gamma(A, B)),
    pyro_dist.MixtureSameFamily(pyro_dist.Categorical(logits=A), pyro_dist.Normal(A, B)),
    dist.TransformedDistribution(dist.Normal(A, B), STEPS),
    pyro_dist.TransformedDistribution(pyro_dist.Normal(A, B), transforms.ExpTransform()),
    ExpandedDistribution(pyro_dist.Normal(B, B), (2,)),
    KernelDensity(torch.linspace(0, 3, 50, dtype=torch.float64).exp()),
    KernelDensity(torch.linspace(0, 3, 50, dtype=torch.float64).exp()).expand((2,)),
]


@pytest.mark.parametrize("margin", MARGINS, ids=lambda margin: type(margin).__name__)
def test_round_trip_through_json_and_safetensors(margin):
    description, tensors = margin_state(margin)
    stored = safetensors.torch.load(safetensors.torch.save(tensors))
    loaded = margin_from_state(json.loads(json.dumps(description)), stored)
    assert (type(loaded), loaded.batch_shape) == (type(margin), margin.batch_shape)
    x = quantile(margin, torch.tensor([[0.2], [0.7]], dtype=torch.float64))
    torch.testing.assert_close(loaded.log_prob(x), margin.log_prob(x), rtol=1e-14, atol=0)
    torch.testing.assert_close(probability(loaded, x).log, probability(margin, x).log, rtol=1e-14, atol=0)


class Subclass(dist.Normal):
    pass


@pytest.mark.parametrize(
    "margin",
    [
        Subclass(0.0, 1.0),
        dist.MixtureSameFamily(dist.Categorical(A), Subclass(A, B)),
        dist.TransformedDistribution(dist.Normal(A, B), transforms.CumulativeDistributionTransform(dist.Normal(A, B))),
    ],
)
def test_unknown_classes_have_no_state(margin):
    assert margin_state(margin) is None


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"class": "fractions.Fraction", "arguments": {}}, "unknown class 'fractions.Fraction'"),
        ({"class": "torch.Exponential", "arguments": {"rate": {"tensor": "rate"}}}, "lacks its tensor 'rate'"),
        ({"class": "torch.Exponential", "arguments": {"speed": 1.0}}, "malformed"),
        ({"class": "torch.ExpTransform", "arguments": {}}, "not a distribution"),
        ({}, "malformed"),
    ],
)
def test_bad_descriptions(description, message):
    with pytest.raises(ValueError, match=message):
        margin_from_state(description, {})
