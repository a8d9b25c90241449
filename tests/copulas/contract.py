"""What every copula family must do. A family's tests subclass ``CopulaContract``."""

import copy
import math
import pickle
import warnings

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from torchcop.copulas import ApproximationWarning


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def interior(rows, dim):
    return 0.1 + 0.8 * torch.rand(rows, dim, dtype=torch.float64)


class CopulaContract:
    """Set ``parameters``, and ``build`` as a static method that takes them as keywords. Keep to four columns or fewer.

    ``build`` must be differentiable in each entry of each parameter, so make a correlation matrix from free numbers,
    and must accept batch dimensions on the left.
    """

    parameters = {}
    accuracy = 1e-7  # Of densities and conditional distributions.
    cdf_accuracy = 1e-4  # Of the cdf's agreement with the margins.
    draws = 20_000

    def make(self, dtype=torch.float64, device="cpu", **changes):
        values = {name: torch.tensor(each, dtype=dtype, device=device) for name, each in self.parameters.items()}
        return self.build(**values | changes)

    def test_density_integrates_to_one(self):
        copula = self.make()
        score = 1.5 * torch.special.ndtri(torch.quasirandom.SobolEngine(copula.dim, True, 0).draw(2**14).double())
        log_ratio = (math.log(1.5) - score.square() * (1 - 1 / 1.5**2) / 2).sum(-1)
        assert float((copula.log_prob(torch.special.ndtr(score)) + log_ratio).exp().mean()) == pytest.approx(
            1, abs=0.015
        )

    def test_draws_are_inside_with_uniform_margins(self):
        draws = self.make().sample((self.draws,))
        assert ((draws > 0) & (draws < 1)).all()
        assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4

    def test_density_is_the_jacobian_of_the_rosenblatt_transform(self):
        copula = self.make()
        u = copula.sample((4,)).requires_grad_()
        w = copula.rosenblatt(u)
        rows = [torch.autograd.grad(column.sum(), u, retain_graph=True)[0] for column in w.T]
        torch.testing.assert_close(
            torch.stack(rows, 1).slogdet()[1], copula.log_prob(u), atol=10 * self.accuracy, rtol=0
        )
        torch.testing.assert_close(copula.inverse_rosenblatt(w), u, atol=self.accuracy, rtol=0)

    def test_sampler_agrees_with_the_density(self):
        copula = self.make()
        w = copula.rosenblatt(copula.sample((self.draws // 4,)))
        assert min(stats.kstest(column, "uniform").pvalue for column in w.T) > 1e-4
        cells = (3 * w).long().clamp(max=2) @ 3 ** torch.arange(copula.dim)
        assert stats.chisquare(cells.bincount(minlength=3**copula.dim)).pvalue > 1e-4

    def test_cdf_agrees_with_the_draws_and_the_margins(self):
        copula = self.make()
        u, draws = interior(4, copula.dim), copula.sample((self.draws,))
        share = (draws[:, None] <= u).all(-1).double().mean(0)
        assert ((copula.cdf(u) - share).abs() <= 4.5 * (share * (1 - share) / self.draws).sqrt() + 5 / self.draws).all()
        near_face = torch.where(torch.eye(copula.dim).bool(), 0.3, tensor(1 - 1e-9))
        torch.testing.assert_close(copula.cdf(near_face), near_face.diagonal(), atol=self.cdf_accuracy, rtol=0)
        assert copula.cdf(tensor([[1.0] * copula.dim, [0.0] + [0.5] * (copula.dim - 1)])).tolist() == [1, 0]

    def test_measures_agree_with_the_draws(self):
        copula = self.make()
        first, *_, last = copula.sample((self.draws,)).T
        error = 4 / math.sqrt(self.draws)
        assert float(copula.kendall_tau(0, -1)) == pytest.approx(stats.kendalltau(first, last)[0], abs=error)
        assert float(copula.spearman_rho(-1, 0)) == pytest.approx(stats.spearmanr(first, last)[0], abs=error)
        assert all(0 <= float(each) <= 1 for each in copula.tail_dependence(0, -1))

    @pytest.mark.parametrize("column", [0, -1])
    def test_conditioning_on_a_columns_own_draws_gives_the_copula_back(self, column):
        copula = self.make()
        draws = copula.sample((self.draws // 20,))
        others = [each for each in range(copula.dim) if each != column % copula.dim]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ApproximationWarning)
            conditional = copula.condition({column: draws[:, column]})
        torch.testing.assert_close(conditional.log_prob(draws[:, others]), copula.log_prob(draws))
        again = draws.clone()
        again[:, others] = conditional.sample()
        assert (
            stats.ttest_rel(copula.log_prob(again), copula.log_prob(draws) + 1e-9 * torch.randn(len(draws))).pvalue
            > 1e-4
        )

    @pytest.mark.parametrize("method", ["log_prob", "cdf"])
    def test_gradients(self, method):
        def function(u, *values):
            return getattr(self.build(**dict(zip(self.parameters, values, strict=True))), method)(u)

        inputs = [self.make().sample((2,)).requires_grad_()]
        inputs += [tensor(each, requires_grad=True) for each in self.parameters.values()]
        assert torch.autograd.gradcheck(function, inputs, atol=max(1e-5, 10 * self.accuracy))

    def test_gradients_of_draws(self):
        def draw(*values):
            torch.manual_seed(0)
            return self.build(**dict(zip(self.parameters, values, strict=True))).rsample((3,))

        inputs = [tensor(each, requires_grad=True) for each in self.parameters.values()]
        assert not inputs or torch.autograd.gradcheck(draw, inputs, atol=max(1e-5, 10 * self.accuracy))

    def test_batches_broadcast(self):
        single = self.make()
        u = single.sample((4, 1))
        for name, value in self.parameters.items():
            pair = torch.stack([tensor(value), 0.97 * tensor(value)])
            batch, second = self.make(**{name: pair}), self.make(**{name: pair[1]})
            assert (batch.batch_shape, batch.sample((3,)).shape) == ((2,), (3, 2, single.dim))
            for method in ("log_prob", "rosenblatt"):
                expected = torch.cat([getattr(single, method)(u), getattr(second, method)(u)], 1)
                torch.testing.assert_close(getattr(batch, method)(u), expected, atol=self.accuracy, rtol=0)
        batch = batch if self.parameters else single.expand((2,))
        assert batch.kendall_tau().shape == batch.tail_dependence()[0].shape == batch.cdf(u[0, 0]).shape == (2,)
        wide = batch.expand((3, 2))
        assert wide.log_prob(u[0, 0]).shape == (3, 2)
        assert len(wide.sample()[..., 0].unique()) == 6

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_dtype_is_kept_and_edges_give_no_nan(self, dtype):
        values = {name: torch.tensor(each, dtype=dtype, requires_grad=True) for name, each in self.parameters.items()}
        copula = self.build(**values)
        levels = torch.tensor([0, 1e-30, 0.5, 1 - 1e-7, 1], dtype=dtype)
        corners = torch.cartesian_prod(levels, levels)
        u = torch.cat([corners, corners[:, 1:].expand(-1, copula.dim - 2)], 1).requires_grad_()
        log_prob = copula.log_prob(u)
        gradients = torch.autograd.grad(log_prob[log_prob > -math.inf].sum(), [u, *values.values()])
        assert not any(each.isnan().any() for each in (log_prob, *gradients))
        assert (log_prob < math.inf).all()
        draws = copula.rsample((500,)).to(dtype) if not values else copula.rsample((500,))
        assert copula.log_prob(draws).isfinite().all()
        assert {each.dtype for each in (log_prob, draws, copula.cdf(u[12]), copula.rosenblatt(u[12]))} == {dtype}

    def test_outside_the_cube(self, monkeypatch):
        u = interior(2, self.make().dim)
        u[1, 0] = 1.2
        with pytest.raises(ValueError, match=r"1\.2"):
            self.make().log_prob(u)
        monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
        assert self.make().log_prob(u)[1] == -math.inf

    def test_runs_on_the_meta_device(self, monkeypatch):
        monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
        values = {name: tensor(each, device="meta", requires_grad=True) for name, each in self.parameters.items()}
        copula = self.build(**values)
        u = torch.empty(3, copula.dim, dtype=torch.float64, device="meta", requires_grad=True)
        (copula.log_prob(u).sum() + (copula.rsample((3,)).sum() if values else 0)).backward()
        assert {each.grad.device.type for each in (u, *values.values())} == {"meta"}

    def test_survives_deepcopy_and_pickle(self):
        copula = self.make()
        u = copula.sample((3,))
        expected = copula.log_prob(u)
        for clone in (copy.deepcopy(copula), pickle.loads(pickle.dumps(copula))):
            assert torch.equal(clone.log_prob(u), expected)

    def test_works_inside_pyro(self):
        copula = self.make()

        def model():
            with pyro.plate("rows", 5):
                return pyro.sample("u", copula)

        trace = pyro.poutine.trace(model).get_trace()
        u = trace.nodes["u"]["value"]
        assert len(u[:, 0].unique()) == 5
        np.testing.assert_allclose(trace.log_prob_sum(), copula.log_prob(u).sum())
