import sys

import pytest
import torch

from tests.training.running import STORED
from torchpc import InputError
from torchpc.training import Classifier, load_checkpoint

GOOD = STORED / "format1" / "pc_mlp.ckpt"


def altered(folder, **changes):
    torch.save(torch.load(GOOD) | changes, folder / "altered.ckpt")
    return folder / "altered.ckpt"


@pytest.mark.parametrize("length", [0, 10, 5000, -30])
def test_a_truncated_file_is_named(length, tmp_path):
    (tmp_path / "cut.ckpt").write_bytes(GOOD.read_bytes()[:length])
    with pytest.raises(InputError, match="cut.ckpt is truncated"):
        load_checkpoint(tmp_path / "cut.ckpt")


def test_a_flipped_bit_is_noticed(tmp_path):
    content = bytearray(GOOD.read_bytes())
    weight = max(torch.load(GOOD)["state_dict"].values(), key=torch.numel)
    content[content.index(weight.numpy().tobytes()) + 8] ^= 1
    (tmp_path / "flipped.ckpt").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint(tmp_path / "flipped.ckpt")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(format_version=99), "newer format 99"),
        (dict(format_version=None), "not a torchpc checkpoint"),
        (dict(kind="colorsys.rgb_to_hls"), "not built in"),
        (dict(state_dict={}), "does not fit"),
    ],
)
def test_other_contents_are_refused(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_checkpoint(altered(tmp_path, **changes))


def test_objects_are_never_unpickled(tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    with pytest.raises(InputError, match="holds Python objects"):
        load_checkpoint(altered(tmp_path, extra=MakesAFile()))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("load", [load_checkpoint, Classifier.load_from_checkpoint])
def test_a_name_in_the_file_is_never_imported(load, tmp_path):
    settings = torch.load(GOOD)["hyper_parameters"] | {"_instantiator": "tabnanny.check"}
    with pytest.raises(InputError):
        load(altered(tmp_path, hyper_parameters=settings))
    assert "tabnanny" not in sys.modules


def test_settings_can_be_changed_on_loading():
    assert Classifier.load_from_checkpoint(GOOD, steps=3).network.steps == 3
