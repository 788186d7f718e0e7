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
train = list(zip(images[:1300].split(50), labels[:1300].split(50), strict=True))
test_images, test_labels = images[1300:], labels[1300:]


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

learn = ("feedforward", "feedback", "correction")
model = add_feedback(net, layers=["1", "4"], example=images[:1], steps=4, learn=learn)
model.fit_decoders(train, epochs=6, learning_rate=0.02)  # Clean images; the labels go unused.
model.fit_mixing([(noisy(x), y) for x, y in train], learning_rate=0.2)

print("accuracy at steps 0 to 4; step 0 is the network without feedback")
for name, x in (("clean", test_images), ("noisy", noisy(test_images))):
    with torch.no_grad():
        answers = model.infer(x).outputs.argmax(2)
    accuracy = (answers == test_labels[:, None]).float().mean(0)
    print(name, *(f"{value:.1%}" for value in accuracy))
