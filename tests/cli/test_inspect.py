import numpy as np
import pytest
from scipy.io import wavfile

from torchpc.cli import main


@pytest.fixture
def inspect(tmp_path, capsys):
    def inspect(path, *arguments):
        main(["inspect", f"input={path}", f"out={tmp_path / 'out'}", *arguments])
        lines = capsys.readouterr().out.splitlines()
        return [" ".join(line.split()) for line in lines], (
            tmp_path / "out/report.html"
        ).read_text()

    return inspect


def test_images_are_counted_and_drawn(inspect, photos, tmp_path):
    (photos / "notes.txt").write_text("x")
    lines, page = inspect(photos, "+options.size=4")
    assert "classes 2: <b>bright (20), =dark$_$ (20)" in lines
    assert "files 40 of 41 used; left out: no image: 1 (notes.txt)" in lines
    assert any(line.startswith("images 4 x 4 pixels, gray") for line in lines)
    assert "<b>bright" not in page and (tmp_path / "out/input.png").exists()


def test_images_without_classes_are_shown_too(inspect, photos):
    lines, page = inspect(photos / "<b>bright")
    assert "files 20 of 20 used" in lines and "not trained on" in page


def test_a_table_is_shown_column_by_column(inspect, tmp_path):
    (tmp_path / "t.csv").write_text("day;x;<i>\n2031-04-01;0,5;a\n2031-04-02;;a\n2031-04-03;2;b\n")
    lines, page = inspect(tmp_path / "t.csv")
    assert lines[2:5] == [
        "column day dates from 2031-04-01 00:00:00 to 2031-04-03 00:00:00",
        "column x numbers from 0.5 to 2, 1 missing",
        "column <i> text: 2 ('a', 'b')",
    ]
    assert "<td>0.5</td>" in page and "<i>" not in page


def test_sounds_in_split_folders_are_songs(inspect, tmp_path):
    for split, count in (("trainset", 3), ("testset", 1)):
        for name in ("finch", "wren"):
            (folder := tmp_path / "birds" / split / name).mkdir(parents=True)
            for number in range(count):
                wavfile.write(folder / f"{number}.wav", 8000, np.arange(9 + number, dtype="i2"))
    lines, _ = inspect(tmp_path / "birds")
    assert {"classes 2: finch (4), wren (4)", "splits train 4, validation 2, test 2"} <= set(lines)


def test_an_unknown_option_is_named(mistake, photos, tmp_path):
    line = mistake("inspect", f"input={photos}", f"out={tmp_path / 'out'}", "+options.sise=4")
    assert "'sise'; choose from batch_size, size" in line
