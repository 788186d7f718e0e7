from tests.training.case import TrainingCase


def write_table(folder):
    path = folder / "objects.csv"
    path.write_text("modality 1,modality 2\n0,0\n1,1\n0,1\n1,\n")
    return path


TINY = (
    "model=fields",
    "data=objects",
    "data.objects=2",
    "data.modalities=2",
    "data.ambiguity=0",
    "data.train_count=8",
    "data.validation_count=4",
    "data.test_count=4",
    "model.steps=40",
    "model.resets=[25,35]",
    "model.noise=0",
)

CASES = [
    TrainingCase("fields_online", (*TINY, "model.learning_rate=0.1"), write_table, batch_size=4),
    TrainingCase(
        "fields_backprop",
        (*TINY, "model.rule=backprop", "data.modalities=1"),
        write_table,
        batch_size=4,
    ),
]
