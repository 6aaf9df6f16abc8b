"""Opening a model file of any kind."""

import os
from pathlib import Path
from typing import Any

from iigatorch.core.devices import Device, choose_device
from iigatorch.core.errors import InputError
from iigatorch.persistence import container
from iigatorch.persistence.schema import MISFITS
from iigatorch.persistence.storable import Storable


def load(path: str | os.PathLike[str], device: Device = "auto", *, module: Any = None) -> Any:
    """The model in a file that `save` or a command wrote. No code in a file is ever run.

    `device` is where a Forecaster predicts, and where it or a Regressor fits again. The others predict on the CPU.
    A file from `model=module` holds tensors only, and needs that `module` again, or the function that makes it.
    """
    file, where = Path(path).expanduser(), choose_device(device)
    kind, document, arrays = container.unpack(file)
    model = _model_class(kind, file.name)
    try:
        loaded = model.from_document(document, arrays)
    except MISFITS as error:
        raise InputError(f"{file.name} is damaged: it does not hold a whole {kind} model ({error}).") from None
    if hasattr(loaded, "device") and device != "auto":
        loaded.device = where
    return loaded.with_module(module) if hasattr(loaded, "with_module") else loaded


def _model_class(kind: str, source: str) -> type[Storable]:
    """Imports only the model that is needed."""
    if kind in ("mlp", "grey", "network", "classifier"):
        from iigatorch.tabular.table_models import Classifier, GreyTableModel, MLPTableModel, NetworkTableModel

        return {own.file_kind: own for own in (MLPTableModel, GreyTableModel, NetworkTableModel, Classifier)}[kind]
    if kind == "forecaster":
        from iigatorch.forecasting.forecaster import Forecaster

        return Forecaster
    if kind == "regressor":
        from iigatorch.tabular.regressor import Regressor

        return Regressor
    raise InputError(f'{source} holds a "{kind}", which is not a model.')
