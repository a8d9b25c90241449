"""Batched root finding, differentiated by the implicit function theorem."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.special._host import known_to_hold

_Function = Callable[[Tensor], Tensor | tuple[Tensor, Tensor]]


def find_root(
    function: _Function,
    low: Tensor | float,
    high: Tensor | float,
    *,
    start: Tensor | None = None,
    tolerance: Tensor | float | None = None,
    max_iterations: int | None = None,
    order: int = 2,
) -> Tensor:
    r"""Solve :math:`f(x) = 0` elementwise, for an increasing :math:`f` with its root in ``[low, high]``.

    Takes Newton steps if ``function`` gives its slope and secant steps if not, and bisects whenever a step leaves the
    bracket or fails to shrink. The search records no graph. The root's gradient in any :math:`\theta` that ``function``
    closes over is :math:`-f_\theta / f_x`, or zero where :math:`f_x` is zero or infinite.

    Args:
        function: Maps ``x`` to :math:`f(x)`, or to the pair :math:`f(x), f'(x)`. Each element of the result may depend
            on its own element of ``x`` only. NaN gives a NaN root.
        low: Finite lower ends. The function is not evaluated at the ends, and a root beyond one comes back as that end.
        high: Finite upper ends. One of ``low``, ``high`` and ``start`` must be a tensor, to set the dtype and device.
        start: A first guess; by default the middle of the bracket.
        tolerance: The absolute error allowed on top of a few units in the root's last place. By default, machine
            epsilon times the smaller of 1 and the bracket's width.
        max_iterations: By default 100 in float64 and 50 in float32. The CPU stops once every element has converged.
            Other devices run them all, so as never to wait for the host.
        order: Derivatives of the root are right up to this order. Each order costs one more evaluation, and only when
            a gradient is needed.

    Returns:
        The roots, in the broadcast shape of the bracket, the start and the function's result.
    """
    tensors = [item for item in (low, high, start) if isinstance(item, Tensor)]
    if not tensors:
        raise TypeError("find_root needs low, high or start as a tensor, to take the dtype and device from.")
    dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
    low, high = (torch.as_tensor(end, dtype=dtype, device=tensors[0].device).detach() for end in (low, high))
    start = low / 2 + high / 2 if start is None else start.detach().clamp(low, high)

    # Only an evaluation can tell whether the closure holds anything that needs a gradient.
    residual, slope = _evaluate(function, start)
    needs_gradient = residual.requires_grad
    with torch.no_grad():
        root = _search(function, start, residual, slope, low, high, tolerance, max_iterations)
    return _attach_gradient(function, root, order, has_slope=slope is not None) if needs_gradient else root


def _evaluate(function: _Function, x: Tensor) -> tuple[Tensor, Tensor | None]:
    result = function(x)
    return result if isinstance(result, tuple) else (result, None)


def _search(
    function: _Function,
    x: Tensor,
    residual: Tensor,
    slope: Tensor | None,
    low: Tensor,
    high: Tensor,
    tolerance: Tensor | float | None,
    max_iterations: int | None,
) -> Tensor:
    dtype = torch.promote_types(x.dtype, residual.dtype)
    x, low, high, residual = (item.to(dtype) for item in torch.broadcast_tensors(x, low, high, residual))
    eps = torch.finfo(dtype).eps
    if tolerance is None:
        tolerance = eps * (high - low).clamp(max=1)
    if max_iterations is None:
        max_iterations = 100 if dtype == torch.float64 else 50

    root, least_residual = x, torch.full_like(x, math.inf)
    done = torch.zeros_like(x, dtype=torch.bool)
    last_move = earlier_move = torch.full_like(x, math.inf)
    last_newton_move = torch.zeros_like(x)
    last_x, last_residual = x, residual
    for iteration in range(max_iterations):
        if iteration:
            residual, slope = _evaluate(function, x)
        low, high = torch.where(residual <= 0, x, low), torch.where(residual >= 0, x, high)
        allowed = 2 * eps * x.abs() + tolerance
        middle = low / 2 + high / 2

        step = residual / ((residual - last_residual) / (x - last_x) if slope is None else slope)
        size, proposal = step.abs(), x - step
        inside = (proposal >= low) & (proposal <= high)
        converged = high - low <= 2 * allowed
        if slope is not None:
            # An overflowed slope gives a step of zero anywhere.
            inside = inside & slope.isfinite()
            # Successive Newton steps shrink ever faster, so size^2 / last overstates the error that this one leaves.
            converged = converged | (inside & ((size <= allowed) | (size * size <= allowed * last_newton_move)))
        accepted = inside & (2 * size <= earlier_move)
        estimate = torch.where(accepted | (inside & converged), proposal, middle)
        failed = residual.isnan()
        finished = converged | failed
        # Should the iterations run out, the best point so far is worth more than the midpoint of a late bisection.
        improved = finished | (residual.abs() <= least_residual)
        least_residual = torch.minimum(least_residual, residual.abs())
        best = torch.where(finished | accepted, estimate, x).masked_fill(failed, math.nan)
        root = torch.where(improved & ~done, best, root)
        done = done | finished
        if known_to_hold(done):
            break

        # A short secant step proves nothing, so lengthen it until it can cross the root and close the bracket.
        estimate = torch.where(accepted & (size < allowed), x - allowed * residual.sign(), estimate)
        last_x, last_residual = x, residual
        x = torch.where(done, x, estimate)
        earlier_move, last_move = last_move, (x - last_x).abs()
        last_newton_move = last_move * accepted
    return root


def _attach_gradient(function: _Function, root: Tensor, order: int, has_slope: bool) -> Tensor:
    # Newton steps of length zero with a frozen slope: the value stays, and each makes one more derivative right.
    x = root if has_slope else root.detach().requires_grad_()
    residual, slope = _evaluate(function, x)
    if slope is None:
        (slope,) = torch.autograd.grad(residual.sum(), x, retain_graph=True)
    inverse_slope = slope.detach().reciprocal().nan_to_num(0.0, 0.0, 0.0)
    for step in range(order):
        if step:
            residual, _ = _evaluate(function, root)
        root = root - (residual - residual.detach()).nan_to_num(0.0) * inverse_slope
    return root
