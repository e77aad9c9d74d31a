"""Projectors as PyTorch functions, against dense matrices in PyTorch's own arithmetic."""

import importlib
import subprocess
import sys

import numpy as np
import pytest

import emitomo
from conftest import thorough
from own_parts import MATRIX, TINY, ByViews, Flat, Whole
from scenes import assert_close, dense_matrix, small_geometry

PROJECTORS = {
    "ours": lambda: emitomo.SpectProjector(small_geometry(2).replace(detector=DETECTOR), TINY),
    "a user's": lambda: Whole(TINY),
    "flat": lambda: Flat(TINY),
    "stack": lambda: emitomo.stack([Whole(TINY), emitomo.Blur(TINY, 3)]),
    "composition": lambda: ByViews() @ emitomo.Blur(TINY, 3),
}
DETECTOR = emitomo.Detector(shape=(5, 6), pixel_mm=4)


@pytest.fixture
def ours(torch):
    return importlib.import_module("emitomo.torch")


@thorough
@pytest.mark.parametrize(("batch", "kind"), [((), "float32"), ((2, 3), "float64")])
@pytest.mark.parametrize("name", PROJECTORS)
def test_values_and_two_derivatives_are_a_matrixs(torch, ours, name, batch, kind):
    projector, kind = PROJECTORS[name](), getattr(torch, kind)
    matrix = torch.tensor(dense_matrix(projector), dtype=kind)
    torch.manual_seed(0)
    for function, own, takes, gives in (
        (ours.project, matrix.T, TINY.shape, projector.data_shape),
        (ours.back_project, matrix, projector.data_shape, TINY.shape),
    ):
        x = torch.rand(*batch, *takes, dtype=kind, requires_grad=True)
        results = []
        for y in (function(projector, x), (x.reshape(*batch, -1) @ own).reshape(*batch, *gives)):
            assert (y.dtype, y.shape) == (kind, (*batch, *gives))
            (first,) = torch.autograd.grad((y**3).sum(), x, create_graph=True)
            (second,) = torch.autograd.grad((first * x).sum(), x)
            results.append([each.detach().numpy() for each in (y, first, second)])
        for actual, expected in zip(*results, strict=True):
            assert_close(actual, expected)


def test_views_strides_empty_batches_and_vmap(torch, ours):
    def some(x):
        return ours.project(ByViews(), x, views=[5, 2])

    x = torch.arange(120.0).reshape(3, 5, 4, 2).permute(3, 2, 1, 0)
    assert_close(some(x)[1].numpy(), MATRIX[[5, 2]] @ x[1].numpy().ravel())
    assert some(x[:0]).shape == (0, 2, 9)
    assert torch.equal(torch.vmap(some, in_dims=3)(x.movedim(0, 3)), some(x))


@pytest.mark.slow  # PyTorch takes seconds to load these
def test_jacobians_by_both_modes_are_the_matrix(torch, ours):
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        found = jacobian(lambda x: ours.project(ByViews(), x))(torch.ones(TINY.shape))
        assert_close(found.numpy(), MATRIX)


def test_the_kernel_works_in_the_tensors_own_memory(torch, ours, monkeypatch):
    forward, places = emitomo.SpectProjector._forward, []

    def watched(self, image, views, out, spans):
        places.append((image.ctypes.data, out.ctypes.data))
        forward(self, image, views, out, spans)

    monkeypatch.setattr(emitomo.SpectProjector, "_forward", watched)
    x = torch.ones(2, *TINY.shape, requires_grad=True)
    y = ours.project(PROJECTORS["ours"](), x)
    assert places == [(x[n].data_ptr(), y[n].data_ptr()) for n in range(2)]


def test_other_tensors_are_refused(torch, ours):
    for given, cause in (
        (np.ones(TINY.shape), "torch.Tensor, not ndarray"),
        (torch.ones(TINY.shape, device="meta"), "on the CPU, not on meta"),
        (torch.ones(TINY.shape, dtype=torch.int32), "float32 or float64"),
        (torch.ones(TINY.shape).to_sparse(), "dense"),
        (torch.ones(5, 3), r"\(4, 5, 3\) after any batch axes, not \(5, 3\)"),
    ):
        with pytest.raises(emitomo.InputError, match=cause):
            ours.project(ByViews(), given)
    with pytest.raises(emitomo.InputError, match="must be a Projector"):
        ours.back_project(torch.ones(3), ByViews())


@thorough
def test_nothing_else_imports_pytorch():
    code = "import sys; from emitomo import *; import emitomo._cli.main; "
    code += "sys.exit('torch' in sys.modules or 'emitomo.torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_without_pytorch_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "emitomo.torch", raising=False)
    with pytest.raises(emitomo.EmitomoError, match=r"pip install 'emitomo\[torch\]'"):
        importlib.import_module("emitomo.torch")
