import numpy as np
import pytest

from torchpc.analysis.report import Report
from torchpc.cli.account import show_account
from torchpc.cli.page import write_report
from torchpc.data.files.account import Account, Accounted, Curves, Excerpt, Pictures


def test_a_loss_without_a_reason_shows():
    account = Account("t.csv")
    account.count("rows", found=10, used=4)
    account.leave_out("rows", "empty", (f"line {n}" for n in range(2, 7)), count=5)
    account.leave_out("rows", "never", [])
    assert account.tallies["rows"].unexplained == 1
    assert str(account).splitlines() == [
        "Read t.csv",
        "  rows  4 of 10 used; left out: empty: 5 (line 2, line 3, line 4, ...); UNEXPLAINED: 1",
    ]


def test_parts_add_up_and_warn_once():
    whole = Account("study")
    for name in ("a.csv", "b.csv"):
        part = Account(f"study/{name}")
        part.count("rows", found=3, used=2)
        with pytest.warns(UserWarning, match=rf"{name}: left out 1 row \(a total\): line 3"):
            part.leave_out("rows", "a total", ["line 3"], warn=True)
        part.guess("no header", "set header")
        whole.include(part)
    whole.copy().leave_out("rows", "a total", ["line 9"])
    assert whole.entries() == [
        ("rows", "4 of 6 used; left out: a total: 2 (line 3 of a.csv, line 3 of b.csv)"),
        ("guessed", "no header; set header"),
    ]
    assert len(whole.warnings) == 2


NAME = "<script>$\\x$\x1b[2J"


@pytest.mark.parametrize(
    "preview",
    [
        Pictures(np.array([[[[0.0, np.nan], [2, -1]]]]), [NAME]),
        Curves(np.arange(3), np.ones((3, 1)), [NAME], NAME),
        Excerpt({NAME: [NAME]}),
    ],
    ids=lambda preview: type(preview).__name__,
)
def test_names_stay_text_on_the_terminal_and_in_the_report(tmp_path, capsys, preview):
    report = Report("")
    show_account(Accounted({}, Account(NAME, {"classes": NAME}, preview=preview)), report)
    write_report(report, "", tmp_path)
    page, printed = (tmp_path / "report.html").read_text(), capsys.readouterr().out
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "\x1b" not in printed and "classes  <script>" in printed
    assert (tmp_path / "input.png").exists() != isinstance(preview, Excerpt)
