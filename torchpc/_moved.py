"""Released modules that have moved. Their old names still import, and so old pickles still load."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

# The old name, and where its contents are now. A module that was split lists every part.
MOVED = {
    "data._cells": "data.files.cells",
    "data._paths": "data.files.paths",
    "data._table_files": "data.files.table_files",
    "data._table_header": "data.files.table_header",
    "data._table_layout": "data.files.table_layout",
    "data.array_files": "data.files.array_files",
    "data.bumps": "data.synthetic.bumps",
    "data.datasets": "data.files.datasets",
    "data.displays": "data.synthetic.displays",
    "data.feature_tables": "data.files.feature_tables",
    "data.image_arrays": "data.files.image_arrays",
    "data.image_files": "data.files.image_files",
    "data.inputs": "data.files.inputs",
    "data.labeled": "data.files.labeled",
    "data.mne_input": "data.files.mne_input",
    "data.objects": "data.synthetic.objects",
    "data.pixels": "data.files.pixels",
    "data.population_codes": "data.synthetic.population_codes",
    "data.recordings": "data.files.recordings",
    "data.shapes": "data.synthetic.shapes",
    "data.stimuli": "data.synthetic.stimuli",
    "data.tables": "data.files.tables",
    "data.waveform_files": "data.files.waveform_files",
    "data.waveforms": "data.files.waveforms",
    "data.writing": "data.files.writing",
    "filtering.coordinates": "filtering.records filtering.generalized.coordinates",
    "filtering.equations": "filtering.generalized.equations",
    "filtering.sensitivity": "filtering.generalized.sensitivity",
    "filtering.tracking": "filtering.divergence filtering.generalized.scheme",
    "nn._top_down": "energy.edges nn.top_down",
    "nn.feedback._decoders": "nn.feedback.decoders",
    "nn.feedback._fitting": "nn.feedback.fitting",
    "nn.feedback._mixing": "nn.feedback.mixing",
    "nn.feedback._taps": "nn.feedback.taps",
    "nn.pc_network.blocks": "energy.fast.residual",
    "nn.pc_network.relaxation": "nn.pc_network.results",
    "nn.predictive_coding._transposed": "nn.predictive_coding.transposed",
    "training.behavior.comparison": "behavior.comparison",
    "training.behavior.fitting": "behavior.fitting",
    "training.behavior.likelihood": "behavior.likelihood",
    "training.behavior.observer": "behavior.observer",
    "training.behavior.presets": "behavior.presets",
    "training.behavior.reading": "behavior.reading",
    "training.behavior.search": "behavior.search",
    "training.behavior.surfaces": "behavior.surfaces",
    "training.behavior.trials": "behavior.trials",
    "training.classifier": "training.tasks.classifier.task",
    "training.classifier_report": "training.tasks.classifier.report",
    "training.evoked_data": "training.tasks.evoked.data",
    "training.evoked_report": "training.tasks.evoked.report",
    "training.evoked_task": "training.tasks.evoked.task",
    "training.fields_data": "training.tasks.fields.data",
    "training.fields_task": "training.tasks.fields.task",
    "training.image_data": "training.tasks.classifier.data",
    "training.saim_data": "training.tasks.saim.data",
    "training.saim_report": "training.tasks.saim.report",
    "training.saim_task": "training.tasks.saim.task",
    "training.song_data": "training.tasks.songs.data",
    "training.song_task": "training.tasks.songs.task",
}


class MovedModules:
    """The finder and loader of the old names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """Claim `name` if it has moved."""
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == "torchpc" and module in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill the module with the contents of its successors."""
        for successor in MOVED[module.__name__.removeprefix("torchpc.")].split():
            contents = vars(importlib.import_module(f"torchpc.{successor}"))
            vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})
