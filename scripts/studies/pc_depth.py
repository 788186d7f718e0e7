"""A residual network of 64 blocks and width 64 on Fashion-MNIST."""

from functools import partial

from pc_training import load_fashion_mnist, parser, tabulate

from torchpc.models.architectures import residual_mlp

SHARED = {"epochs": 2, "learning_rate": 0.1, "weight_decay": 0.0, "output": "cross_entropy"}
ROWS = {
    "backprop": SHARED | {"method": "backprop"},
    "epc": SHARED | {"method": "epc", "steps": 2, "step_size": 0.01},
    "pc-8": SHARED | {"steps": 8, "step_size": 0.3},
    "pc-64": SHARED | {"steps": 64, "step_size": 0.3},
}

if __name__ == "__main__":
    arguments = parser(__doc__, "the folder of Fashion-MNIST's IDX files", seeds=1).parse_args()
    data = load_fashion_mnist(arguments.data, validate=arguments.validate)
    tabulate(partial(residual_mlp, (28, 28), 10, width=64, depth=64), data, ROWS, arguments)
