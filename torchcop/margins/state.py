"""A margin as JSON and tensors, so that saving one needs no pickle."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as pyro_dist
import torch
import torch.distributions as dist
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import transforms

from torchcop.margins._counts import given_form
from torchcop.margins._families import FAMILIES
from torchcop.margins.asymmetric_laplace import AsymmetricLaplace
from torchcop.margins.empirical import Empirical
from torchcop.margins.kernel_density import KernelDensity
from torchcop.margins.split_t import SplitT


class _Known(NamedTuple):
    """A class, the constructor's arguments as read off an instance, and the constructor if it is not the class."""

    cls: type
    arguments: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any] | None = None


class _UnknownClassError(Exception):
    pass


def margin_state(margin: dist.Distribution) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
    """A description of the margin that JSON can hold, and detached copies of its tensors.

    Gives None if the margin or any part of it is of a class that :func:`margin_from_state` cannot rebuild. A subclass
    of a known class is unknown, since it may behave differently.
    """
    tensors: dict[str, Tensor] = {}
    try:
        return _describe(margin, "", tensors), tensors
    except _UnknownClassError:
        return None


def margin_from_state(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dist.Distribution:
    """Rebuild a margin from the result of :func:`margin_state`. Classes come from a fixed table, never from an import.

    Raises:
        ValueError: The description names an unknown class or a missing tensor, or is malformed.
    """
    try:
        margin = _build(description, tensors)
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise ValueError(f"The saved margin is malformed: {error!r}.") from error
    if not isinstance(margin, dist.Distribution):
        raise ValueError(f"The saved margin is a {type(margin).__name__}, not a distribution.")
    return margin


def _describe(item: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(item, Tensor):
        key = path.removeprefix(".")
        # safetensors refuses views and shared memory, which broadcast parameters are.
        tensors[key] = item.detach().clone(memory_format=torch.contiguous_format)
        return {"tensor": key}
    if isinstance(item, int | float):
        return item
    if isinstance(item, list | tuple):
        return [_describe(part, f"{path}.{index}", tensors) for index, part in enumerate(item)]
    if type(item) not in _NAMES:
        raise _UnknownClassError
    name = _NAMES[type(item)]
    arguments = _KNOWN[name].arguments(item)
    return {"class": name, "arguments": {key: _describe(arguments[key], f"{path}.{key}", tensors) for key in arguments}}


def _build(description: Any, tensors: Mapping[str, Tensor]) -> Any:
    if isinstance(description, int | float):
        return description
    if isinstance(description, list):
        return [_build(part, tensors) for part in description]
    if "tensor" in description:
        if description["tensor"] not in tensors:
            raise ValueError(f"The saved margin lacks its tensor {description['tensor']!r}.")
        return tensors[description["tensor"]]
    known = _KNOWN.get(description["class"])
    if known is None:
        raise ValueError(f"The saved margin names the unknown class {description['class']!r}.")
    return (known.build or known.cls)(**{key: _build(part, tensors) for key, part in description["arguments"].items()})


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda item: {name: getattr(item, name) for name in names}


def _with_chance(*names: str) -> Callable[[Any], dict[str, Any]]:
    # Converting between probabilities and logits would clip small ones.
    return lambda item: _attributes(*names, given_form(item))(item)


def _zero_inflated(
    *names: str, inner: Callable[[Any], dict[str, Any]] | None = None
) -> Callable[[Any], dict[str, Any]]:
    def arguments(item: Any) -> dict[str, Any]:
        own = _attributes(*names, given_form(item, "gate", "gate_logits"))(item)
        return own | (inner(item.base_dist) if inner else {})

    return arguments


def _split_t_arguments(margin: SplitT) -> dict[str, Any]:
    # Python numbers stay numbers, unless they alone would not bring the dtype back.
    given = margin._given if margin.loc.dtype == torch.get_default_dtype() else margin._parameters(margin.loc)
    return dict(zip(margin.arg_constraints, given, strict=True), batch_shape=margin.batch_shape)


def _expanded(cls: type) -> Callable[..., Any]:
    return lambda batch_shape, **arguments: cls(**arguments).expand(batch_shape)


def _asymmetric_laplace_arguments(margin: AsymmetricLaplace) -> dict[str, Any]:
    # Python numbers stay numbers, and so keep their precision, unless the margin has since been expanded or cast.
    if margin._numbers is None or margin.batch_shape or margin.loc.dtype != torch.get_default_dtype():
        return dict(zip(margin.arg_constraints, margin._parameters(margin.loc), strict=True))
    return dict(zip(margin.arg_constraints, margin._numbers, strict=True))


def _build_kernel_density(knots: Tensor, scores: Tensor, slopes: Tensor, batch_shape: list[int]) -> KernelDensity:
    return KernelDensity.from_knots(knots, scores, slopes).expand(batch_shape)


def _known_classes() -> dict[str, _Known]:
    distributions = {cls.__name__: _attributes(*family.parameters) for cls, family in FAMILIES.items()} | {
        "Chi2": _attributes("df"),
        "SkewLogistic": _attributes("loc", "scale", "asymmetry"),
        "SoftLaplace": _attributes("loc", "scale"),
        "AffineBeta": _attributes("concentration1", "concentration0", "loc", "scale"),
        "Bernoulli": _with_chance(),
        "BetaBinomial": _attributes("concentration1", "concentration0", "total_count"),
        "Binomial": _with_chance("total_count"),
        "Categorical": _with_chance(),
        "GammaPoisson": _attributes("concentration", "rate"),
        "Geometric": _with_chance(),
        "NegativeBinomial": _with_chance("total_count"),
        "OrderedLogistic": _attributes("predictor", "cutpoints"),
        "Poisson": _attributes("rate"),
        "ZeroInflatedDistribution": _zero_inflated("base_dist"),
        "ZeroInflatedNegativeBinomial": _zero_inflated(inner=_with_chance("total_count")),
        "ZeroInflatedPoisson": _zero_inflated("rate"),
        "MixtureSameFamily": _attributes("mixture_distribution", "component_distribution"),
        "TransformedDistribution": lambda item: {"base_distribution": item.base_dist, "transforms": item.transforms},
    }
    known = {
        f"{prefix}.{name}": _Known(getattr(module, name), arguments)
        for name, arguments in distributions.items()
        for prefix, module in (("torch", dist), ("pyro", pyro_dist))
        if hasattr(module, name)
    }
    return known | {
        "torch.AffineTransform": _Known(transforms.AffineTransform, _attributes("loc", "scale")),
        "torch.ComposeTransform": _Known(transforms.ComposeTransform, _attributes("parts")),
        "torch.ExpTransform": _Known(transforms.ExpTransform, _attributes()),
        "torch.PowerTransform": _Known(transforms.PowerTransform, _attributes("exponent")),
        "torch.SigmoidTransform": _Known(transforms.SigmoidTransform, _attributes()),
        "torch.SoftplusTransform": _Known(transforms.SoftplusTransform, _attributes()),
        "torch.TanhTransform": _Known(transforms.TanhTransform, _attributes()),
        "torch.InverseTransform": _Known(transforms._InverseTransform, _attributes("inv"), lambda inv: inv.inv),
        "pyro.SoftplusTransform": _Known(pyro_dist.transforms.SoftplusTransform, _attributes()),
        "pyro.ExpandedDistribution": _Known(ExpandedDistribution, _attributes("base_dist", "batch_shape")),
        "torchcop.AsymmetricLaplace": _Known(AsymmetricLaplace, _asymmetric_laplace_arguments),
        "torchcop.Empirical": _Known(
            Empirical,
            lambda item: {"sample": item.values.movedim(-1, 0), "batch_shape": item.batch_shape},
            _expanded(Empirical),
        ),
        "torchcop.SplitT": _Known(SplitT, _split_t_arguments, _expanded(SplitT)),
        "torchcop.KernelDensity": _Known(
            KernelDensity, _attributes("knots", "scores", "slopes", "batch_shape"), _build_kernel_density
        ),
    }


_KNOWN = _known_classes()
_NAMES = {known.cls: name for name, known in _KNOWN.items()}
