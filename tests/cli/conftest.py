import numpy as np
import pytest
from PIL import Image

from torchpc.cli import main


@pytest.fixture
def mistake(capsys):
    """Run a command that must fail, and return its one line."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        assert stop.value.code == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.fixture
def photos(tmp_path):
    """Dark and bright images, in a folder and with class names that trip up careless programs."""
    root, random = tmp_path / "my [phötos], v=2 ${x}", np.random.default_rng(0)
    for name, level in (("=dark$_$", 0), ("<b>bright", 155)):
        (root / name).mkdir(parents=True)
        for index in range(20):
            pixels = level + random.integers(0, 100, (6, 6), dtype=np.uint8)
            Image.fromarray(pixels).save(root / name / f"{index}.png")
    return root
