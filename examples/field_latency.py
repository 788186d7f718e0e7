"""A neural field picks the stronger of two inputs, and takes longer the closer they are."""

import torch

from torchpc.data import population_code
from torchpc.nn import NeuralField

left, right = population_code(torch.tensor([15.0, 45.0]), (10, 60))
rivals = [0.0, 0.5, 0.8, 0.95]
result = NeuralField((10, 60)).infer(torch.stack([left + height * right for height in rivals]))

for height, (_, column), latency in zip(rivals, result.position, result.latency, strict=True):
    print(f"rival of height {height:.2f}: peak at column {column}, after {latency:.1f} ticks")
