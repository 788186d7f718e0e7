from pathlib import Path

from tests.training.case import TrainingCase
from torchpc.cli.arguments import quoted

HOMES = Path(__file__).parents[2] / "fixtures" / "tables" / "homes.csv"  # Made up.
TABLE = ("data=table", f"data.path={quoted(str(HOMES))}")
LAYERS = (
    "{_target_:torch.nn.Linear,in_features:5,out_features:4}",
    "{_target_:torch.nn.Tanh}",
    "{_target_:torch.nn.Linear,in_features:4,out_features:2}",
)
OWN = ("model.network._target_=torch.nn.Sequential", f"+model.network._args_=[{','.join(LAYERS)}]")


def write_table(folder):
    (folder / "new.csv").write_text("town,area,price\nUlm,50,160\nBonn,,250\nbonn,180,370\n")
    return folder / "new.csv"


CASES = [
    TrainingCase("table", (*TABLE, "data.target=[price,kind]", "model.widths=[4,4]"), write_table),
    TrainingCase("custom", (*TABLE, "data.target=kind", "model=custom", *OWN), write_table),
]
