"""PyTorch modules with gradients. Install them with pip install 'nkm-gpu[torch]'; only this import loads PyTorch."""

from nkm_gpu.errors import optional_module

optional_module("torch", "nkm_gpu.torch", "In the nkm-gpu checkout run pip install '.[torch]'.")

from nkm_gpu.operators.autograd import Decompose, ForwardModel, Projector  # noqa: E402

__all__ = ["Decompose", "ForwardModel", "Projector"]
