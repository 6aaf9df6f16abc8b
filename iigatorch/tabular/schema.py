"""How the models of tables are stored."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from iigatorch.features.schema import ENCODING, LOGS, PIPELINE, SCALING
from iigatorch.finetune import FINE_TUNERS
from iigatorch.networks.architecture import NamedNetwork
from iigatorch.networks.mlp import MLP, Activation
from iigatorch.networks.named import ARCHITECTURES
from iigatorch.persistence.schema import (
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Array,
    ByName,
    Choice,
    Field,
    ListOf,
    Nullable,
    OneOf,
    Record,
    Schema,
    Value,
)
from iigatorch.search import ALGORITHMS
from iigatorch.series.time.schema import CALENDAR
from iigatorch.tabular.families import Family, Transform
from iigatorch.tabular.observed import Observed
from iigatorch.tabular.regressor_state import RegressorState
from iigatorch.tabular.stack import Stack
from iigatorch.tabular.stored_module import StoredModule
from iigatorch.tabular.wild_values import Limits

_NETWORK = Record(
    MLP, inputs=WHOLE, hidden=ListOf(WHOLE), outputs=WHOLE, activation=Value(Activation), steepness=NUMBER, linear=FLAG
)

_OBSERVED = Record(
    Observed,
    inputs=Array("rows columns"),
    targets=Array("rows targets"),
    is_discounted=Array("rows"),
    error=Array("targets"),
)

_TABLE_MODEL: dict[str, Schema | Field] = {
    "targets": ListOf(TEXT),
    "time": Nullable(TEXT),
    "series": Nullable(TEXT),
    "target_scaling": SCALING,
    "never_negative": ListOf(FLAG),
    "weights": Array("runs weights"),
    "settings": ByName(Value(Any)),
    "observed": Field(Nullable(_OBSERVED), absent=None),
}
MLP_FIELDS = _TABLE_MODEL | {"network": _NETWORK, "pipeline": PIPELINE}
_NAMED = Record(
    NamedNetwork, architecture=Choice(ARCHITECTURES), inputs=WHOLE, outputs=WHOLE, steps=Nullable(ListOf(ListOf(WHOLE)))
)
_MODULE = Record(
    StoredModule,
    inputs=WHOLE,
    shapes=ByName(ListOf(WHOLE)),
    fixed=ByName(Array("...", as_tensor=True)),
    answers=Array("rows outputs"),
)
NETWORK_FIELDS = MLP_FIELDS | {"network": OneOf(mlp=_NETWORK, named=_NAMED, module=_MODULE)}
CLASSIFIER_FIELDS = NETWORK_FIELDS | {"classes": ListOf(Value(int | str))}
GREY_FIELDS: dict[str, Schema | Field] = _TABLE_MODEL | {
    "encoding": Field(ENCODING, attribute="drivers"),
    "history": Array("periods drivers"),
    "calendar": CALENDAR,
    "origin": NUMBER,
}

_TRANSFORM = Record(
    Transform,
    target=WHOLE,
    input_logs=LOGS,
    input_scaling=SCALING,
    target_logs=LOGS,
    target_scaling=SCALING,
    ceiling=NUMBER,
    columns=Field(Nullable(Array("inputs")), absent=None),
    relevance=Field(Nullable(Array("inputs")), absent=None),
)
_FAMILY = Record(
    Family,
    network=_NETWORK,
    transforms=ListOf(_TRANSFORM),
    weights=Array("members weights"),
    posterior=Array("members weights weights"),
    noise_variance=Array("members"),
    has_fixed_units=Field(FLAG, absent=False),
)
_BY_COLUMN = Array("columns")
_LIMITS = Record(Limits, low=_BY_COLUMN, high=_BY_COLUMN, wild_low=_BY_COLUMN, wild_high=_BY_COLUMN, fill=_BY_COLUMN)
_STACK = Record(
    Stack,
    families=ListOf(_FAMILY),
    mixture_weights=Array("targets members"),
    calibration=Array("targets"),
    never_negative=ListOf(FLAG),
    limits=Field(Nullable(_LIMITS), absent=None),
    inclusion=Field(Nullable(Array("targets columns")), absent=None),
    floor_adds_deviation=Field(FLAG, absent=False),
)
_PARAMETERS = Record(
    SimpleNamespace,
    recipe=TEXT,
    hidden=Value(int | str),
    optimizer=Choice(ALGORITHMS),
    finetune=Choice(FINE_TUNERS),
    population=Nullable(WHOLE),
    generations=Nullable(WHOLE),
    runs=Nullable(WHOLE),
    features=Field(TEXT, absent="all"),
    outliers=Field(FLAG, absent=False),
    never_negative=Field(Nullable(FLAG), absent=None),
    random_state=Nullable(WHOLE),
    device=TEXT,
)
REGRESSOR = Record(
    RegressorState,
    parameters=_PARAMETERS,
    columns=ListOf(TEXT),
    has_names=FLAG,
    encoding=ENCODING,
    targets=ListOf(TEXT),
    flat_output=FLAG,
    stack=_STACK,
    outliers=Field(Array("rows"), absent=np.empty(0, dtype=int)),
    labels=ListOf(TEXT),
    time=Field(Nullable(TEXT), absent=None),
    series=Field(Nullable(TEXT), absent=None),
    observed=Field(Nullable(_OBSERVED), absent=None),
)
