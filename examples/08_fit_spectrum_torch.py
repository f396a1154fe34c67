"""Finds how much more aluminium filters a tube than is stated, by gradient descent on a wedge's readings."""

import numpy as np
import torch

import nkm_gpu as nkm
import nkm_gpu.torch

nominal, materials = nkm.Spectrum.tube(100), ["water", "Al"]
paths = np.reshape(np.meshgrid(np.linspace(0, 20, 6), np.linspace(0, 5, 4)), (2, -1))
measured = torch.tensor(nkm.forward_model(paths, [nominal.filtered("Al", 3)], materials))

model = nkm_gpu.torch.ForwardModel([nominal], materials)
log_transmission = torch.tensor(nkm.Material.named("Al").transmission(model.energies.numpy(), 1)).clamp(min=1e-30).log()
millimetres = torch.zeros((), dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.Adam([millimetres], lr=0.1)
for _ in range(300):
    optimizer.zero_grad()
    weights = model.weights * torch.exp(millimetres * log_transmission)
    (model(torch.tensor(paths), weights) - measured).square().mean().backward()
    optimizer.step()
print(f"The extra filter is {millimetres.item():.2f} mm of aluminium.")
