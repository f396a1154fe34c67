"""PyTorch modules with gradients. They need the `torch` extra; only this import loads PyTorch."""

from nkm_gpu.errors import how_to_install, optional_module

optional_module("torch", "nkm_gpu.torch", f"Run {how_to_install('torch')}.")

from nkm_gpu.operators.autograd import Decompose, ForwardModel, Projector  # noqa: E402

__all__ = ["Decompose", "ForwardModel", "Projector"]
