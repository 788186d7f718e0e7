import numpy as np

from tests.training.case import TrainingCase
from torchpc.data.synthetic.displays import display


def write_input(folder):
    images = [display([(name, 3, 5)], size=9).numpy() for name in "+2X"]
    np.save(folder / "scenes.npy", np.stack(images))
    return folder / "scenes.npy"


CASES = [
    TrainingCase(
        "saim",
        (
            "model=saim",
            "model.steps=4",
            "model.template_size=7",
            "data.size=9",
            "data.train_count=16",
            "data.validation_count=8",
            "data.test_count=8",
        ),
        write_input,
    )
]
