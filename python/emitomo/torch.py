"""Any projector as a differentiable PyTorch function, on the CPU. It needs the extra `torch`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.arrays import Indices, as_floats
from ._core.errors import InputError, import_extra
from ._core.projector import Projector, choose_views, engine_of

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

__all__ = ["back_project", "project"]


def project(
    projector: Projector, image: torch.Tensor, *, views: ArrayLike | None = None
) -> torch.Tensor:
    """Project a PyTorch tensor, so that gradients flow back through the projector.

    This applies `projector.forward`, and takes the gradient from `projector.adjoint`. The
    arithmetic is in float32. A contiguous float32 tensor is not copied.

    Args:
        projector: One of emitomo's projectors, or your own.
        image: A float32 or float64 tensor on the CPU. Any batch axes come before those of the grid.
        views: The numbers of the views to use, counted from 0. By default all are used.

    Returns:
        The data, as a tensor of the same type as `image`.

    Example:
        >>> import torch
        >>> from emitomo.torch import project
        >>> projector = emitomo.read_spect("scan.hs").projector()
        >>> image = torch.ones(projector.grid.shape, requires_grad=True)
        >>> project(projector, image).sum().backward()
    """
    return _applied(projector, image, views, transposed=False)


def back_project(
    projector: Projector, data: torch.Tensor, *, views: ArrayLike | None = None
) -> torch.Tensor:
    """Back-project a PyTorch tensor, so that gradients flow back through the projector.

    This applies `projector.adjoint`, and takes the gradient from `projector.forward`. The
    arithmetic is in float32.

    Args:
        projector: One of emitomo's projectors, or your own.
        data: A float32 or float64 tensor on the CPU. Any batch axes come before that of the views.
        views: The numbers of the views that `data` holds, counted from 0. By default it holds all.

    Returns:
        The image, as a tensor of the same type as `data`.

    Example:
        >>> import torch
        >>> from emitomo.torch import back_project
        >>> scan = emitomo.read_spect("scan.hs")
        >>> image = back_project(scan.projector(), torch.tensor(scan.counts))
    """
    return _applied(projector, data, views, transposed=True)


class _LinearMap:
    """Some views of a projector, or the transpose of that."""

    def __init__(self, projector: Projector, views: Indices, transposed: bool) -> None:
        self.projector, self.views, self.transposed = projector, views, transposed
        image, data = projector.grid.shape, (len(views), *projector.data_shape[1:])
        self.takes: tuple[int, ...] = data if transposed else image
        self.gives: tuple[int, ...] = image if transposed else data

    def transpose(self) -> "_LinearMap":
        return _LinearMap(self.projector, self.views, not self.transposed)

    def __call__(self, given: torch.Tensor) -> torch.Tensor:
        batch, engine = given.shape[: given.ndim - len(self.takes)], engine_of(self.projector)
        result = torch.empty((*batch, *self.gives), dtype=torch.float32, device="cpu")
        sources, targets = given.numpy(force=True), result.numpy()
        for index in np.ndindex(*batch):
            source = as_floats(sources[index], "the tensor")
            if self.transposed:
                engine.back(source, self.views, targets[index], 0)
            else:
                engine.forward(source, self.views, targets[index], None)
        return result.to(given.dtype)


class _Differentiable(torch.autograd.Function):  # type: ignore[misc]
    """Each derivative is again one of these, and so has derivatives of its own."""

    @staticmethod
    def forward(given: torch.Tensor, linear: _LinearMap) -> torch.Tensor:
        return linear(given)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, _LinearMap], output: Any) -> None:
        context.linear = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Differentiable.apply(gradient, context.linear.transpose()), None

    @staticmethod
    def jvp(context: Any, tangent: torch.Tensor, _: None) -> torch.Tensor:
        return _Differentiable.apply(tangent, context.linear)

    @staticmethod
    def vmap(_: Any, axes: Any, given: torch.Tensor, linear: _LinearMap) -> tuple[Any, int]:
        return _Differentiable.apply(given.movedim(axes[0], 0), linear), 0


def _applied(
    projector: Projector, given: torch.Tensor, views: ArrayLike | None, *, transposed: bool
) -> torch.Tensor:
    engine_of(projector)  # which refuses anything else
    linear = _LinearMap(projector, choose_views(projector, views), transposed)
    name = "data" if transposed else "image"
    if not isinstance(given, torch.Tensor):
        raise InputError(f"{name} must be a torch.Tensor, not {type(given).__name__}")
    if given.device.type != "cpu":
        raise InputError(f"{name} must be on the CPU, not on {given.device}; use {name}.cpu()")
    if given.dtype not in (torch.float32, torch.float64) or given.layout != torch.strided:
        raise InputError(f"{name} must be a dense tensor of float32 or float64, not {given.type()}")
    if (shape := tuple(given.shape))[-len(linear.takes) :] != linear.takes:
        raise InputError(
            f"{name} must have the shape {linear.takes} after any batch axes, not {shape}"
        )
    return _Differentiable.apply(given, linear)
