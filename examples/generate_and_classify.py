"""One predictive-coding network that draws digits, reads them, and fills in missing pixels."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchpc.analysis import new_figure
from torchpc.nn import PCNetwork

torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.data, dtype=torch.float32) / 16
labels = torch.tensor(digits.target)
causes = nn.functional.one_hot(labels).float()
train, test = slice(0, 1400), slice(1400, None)

# Predictions flow from the label down to the pixels.
blocks = [nn.Sequential(nn.Linear(10, 32), nn.Tanh()), nn.Linear(32, 64)]
net = PCNetwork(blocks, steps=5, step_size=0.01, momentum=0.5)
optimizer = torch.optim.AdamW(net.parameters(), lr=0.02, weight_decay=0.1)
for _ in range(300):
    rows = torch.randint(1400, (64,))
    optimizer.zero_grad()
    net.loss(causes[train][rows], images[train][rows]).backward()
    optimizer.step()

with torch.no_grad():
    drawn = net(torch.eye(10))

guess = torch.full_like(causes[test], 0.1)
read = net.infer(guess, images[test], free_input=True, steps=200).input.argmax(1)
print(f"read correctly: {(read == labels[test]).float().mean():.1%}")

missing = torch.arange(64) >= 40
filled = net.infer(guess, images[test], free_input=True, free_target=missing, steps=200).states[-1]
for name, estimate in {"the network": filled, "the mean image": images[train].mean(0)}.items():
    error = (estimate - images[test])[:, missing].square().mean()
    print(f"mean squared error of the missing rows, from {name}: {error:.3f}")

panels = {
    "drawn": drawn,
    "shown": images[test].masked_fill(missing, torch.nan),
    "filled in": filled,
    "original": images[test],
}
figure, axes = new_figure(len(panels), 10, size=(9, 4))
for row, (name, pictures) in zip(axes, panels.items(), strict=True):
    row[0].set_ylabel(name)
    for axis, picture in zip(row, pictures, strict=False):
        axis.imshow(picture.reshape(8, 8), cmap="gray", vmin=0, vmax=1)
        axis.set(xticks=[], yticks=[])
figure.savefig("digits.png")
