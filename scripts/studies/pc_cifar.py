"""CIFAR-10 with three convolutional blocks of 16, 32 and 64 channels, and horizontal flips."""

from functools import partial

from cifar import load_cifar10
from pc_training import parser, prepare, tabulate

from torchpc.models.architectures import convnet

SHARED = {"epochs": 6, "learning_rate": 5e-3, "weight_decay": 0.1, "output": "cross_entropy"}
ROWS = {
    "backprop": SHARED | {"method": "backprop"},
    "pc": SHARED | {"steps": 3, "step_size": 0.005},
    "epc": SHARED | {"method": "epc", "steps": 2, "step_size": 1e-4},
}

if __name__ == "__main__":
    arguments = parser(__doc__, "the folder that cifar.py describes", seeds=1).parse_args()
    images = load_cifar10(arguments.data)
    data = prepare(images[:2], images[2:], validate=arguments.validate, flip=True)
    tabulate(partial(convnet, (3, 32, 32), 10), data, ROWS, arguments)
