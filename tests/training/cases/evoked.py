from tests.training.case import TrainingCase
from torchpc.data.files.writing import write_csv
from torchpc.training.tasks.evoked.data import SyntheticEvokedDataModule


def write_input(folder):
    data = SyntheticEvokedDataModule(precision=0.2, noise=0.0)
    data.setup()
    columns = dict(zip(data.waveforms.names, data.waveforms.values.round(decimals=2), strict=True))
    write_csv(folder / "waveforms.csv", {"time": data.waveforms.times, **columns})
    return folder / "waveforms.csv"


CASES = [TrainingCase("evoked", ("model=evoked", "model.iterations=2"), write_input, None)]
