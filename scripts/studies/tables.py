"""`torchpc train` and `predict` on scikit-learn's tables, beside its MLP and a linear model.

Each seed sets a quarter of the rows aside. Every method gets the other rows as a whole, and
chooses whatever it chooses from those. Further arguments go to `torchpc train`.
"""

import contextlib
import io
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchpc.cli import main

# Whether the target holds classes, and the number of seeds. R2 varies most between splits.
TABLES = {"diabetes": (False, 20), "breast_cancer": (True, 5), "digits": (True, 5)}


def by_torchpc(known: pd.DataFrame, new: pd.DataFrame, seed: int) -> pd.Series:
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        known.to_csv(folder / "known.csv", index=False)
        new.to_csv(folder / "new.csv", index=False)
        data = ["data=table", f"data.path={folder / 'known.csv'}", "data.target=target"]
        main(["train", "model=pc_mlp", *data, f"seed={seed}", f"out={folder}/run", *sys.argv[1:]])
        main(["predict", f"checkpoint={folder}/run", f"input={folder}/new.csv", f"out={folder}/p"])
        return pd.read_csv(folder / "p" / "predictions.csv")["prediction"]


def rivals(classes: bool, seed: int) -> dict[str, Any]:
    mlp = MLPClassifier if classes else MLPRegressor
    models = {
        "MLP": mlp(random_state=seed),
        "MLP, early stopping": mlp(random_state=seed, early_stopping=True),
        "linear": LogisticRegressionCV(cv=3) if classes else RidgeCV(np.logspace(-2, 3, 11)),
    }
    if not classes:
        models = {
            name: TransformedTargetRegressor(model, transformer=StandardScaler())
            for name, model in models.items()
        }
    return {name: make_pipeline(StandardScaler(), model) for name, model in models.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table, (classes, seeds) in TABLES.items():
        frame = getattr(datasets, f"load_{table}")(as_frame=True).frame
        score, rows = accuracy_score if classes else r2_score, []
        for seed in range(seeds):
            known, new = train_test_split(frame, test_size=0.25, random_state=seed)
            answers, x = new.pop("target"), known.drop(columns="target")
            found = {"torchpc": by_torchpc(known, new, seed)}
            for name, model in rivals(classes, seed).items():
                found[name] = model.fit(x, known["target"]).predict(new)
            rows.append({name: score(answers, own) for name, own in found.items()})
        print(f"{table}: {'accuracy' if classes else 'R2'} over {len(rows)} seeds")
        print(pd.DataFrame(rows).agg(["mean", "std"]).round(3), flush=True)
