"""Every way to train PCNetwork, on Fashion-MNIST with the MLP 784-128-128-128-10."""

from functools import partial

from pc_training import load_fashion_mnist, parser, tabulate

from torchpc.models.architectures import mlp

SHARED = {
    "epochs": 25,
    "learning_rate": 2e-3,
    "weight_decay": 0.3,
    "activation": "gelu",
    "steps": 3,
    "step_size": 0.03,
}
ROWS = {
    "backprop": SHARED | {"method": "backprop"},
    "pc": SHARED,
    "epc": SHARED | {"method": "epc", "step_size": 0.01},
    "ipc": SHARED | {"method": "ipc", "step_size": 0.6, "learning_rate": 7e-4},
    "positive": SHARED | {"nudging": "positive"},
    "negative": SHARED | {"nudging": "negative"},
    "centered": SHARED | {"nudging": "centered"},
    "precision": SHARED | {"learn": ["precision"]},
    "feedback": SHARED | {"learn": ["feedback"]},
}

if __name__ == "__main__":
    arguments = parser(__doc__, "the folder of Fashion-MNIST's IDX files", seeds=3).parse_args()
    data = load_fashion_mnist(arguments.data, validate=arguments.validate)
    tabulate(partial(mlp, (28, 28), 10), data, ROWS, arguments)
