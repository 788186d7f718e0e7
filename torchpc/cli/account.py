"""How every command begins: by showing what it read."""

from torchpc.analysis.accounts import describe_account
from torchpc.analysis.report import Report
from torchpc.data.files.account import Account


def show_account(holder: object, report: Report) -> None:
    """Print the `account` of a reader's result or a data module, and add it to the report.

    Call it before anything else is added. A user's own data module may have no account.
    """
    account = getattr(holder, "account", None)
    if isinstance(account, Account):
        print(account, flush=True)
        describe_account(account, report)
        report.heading("Results")
