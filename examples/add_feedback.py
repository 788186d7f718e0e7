"""Give a trained digit classifier top-down feedback, and watch it clean up noisy images.

Needs scikit-learn, which ships the digits.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchpc.nn import add_feedback

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.images).float()[:, None] / 16, torch.tensor(digits.target)
images = F.interpolate(images, 16, mode="bilinear")
train = list(zip(images[:1100].split(50), labels[:1100].split(50), strict=True))
validation = [(images[1100:1400], labels[1100:1400])]
test_images, test_labels = images[1400:], labels[1400:]


def noisy(x: Tensor) -> Tensor:
    return x + 0.5 * torch.randn_like(x)


net = nn.Sequential(
    *(nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(inplace=True)),
    *(nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.BatchNorm2d(16), nn.ReLU(inplace=True)),
    *(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(256, 10)),
)
optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
for x, y in train * 4:
    optimizer.zero_grad()
    F.cross_entropy(net(x), y).backward()
    optimizer.step()

model = add_feedback(net, example=images[:1])
model.fit_decoders(train[:6], noise=2.0)  # Clean images; the labels go unused.
print(model.tune(validation, corruptions={"noise": noisy}))

for name, x in (("clean", test_images), ("noisy", noisy(test_images))):
    with torch.no_grad():
        before, after = (
            (f(x).argmax(1) == test_labels).float().mean() for f in (net.eval(), model)
        )
    print(f"{name} test images: {before:.1%} without feedback, {after:.1%} with it")
