"""Working through a panel a batch of series at a time, on this machine or on Ray, and going on after a stop."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import fields

import numpy as np
import torch

from iigatorch.core.errors import warn
from iigatorch.core.monitor import Monitor, Tensors, prefixed
from iigatorch.core.workers import run_all_in_processes
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.fit.batch import Backtests, BatchResult, Real
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.states import combined, mapped, stacked
from iigatorch.persistence.schema import Array, Arrays, ByName, Record, Schema

# A fit has more fixed costs in each batch than a forecast has, so its batches are larger.
_BATCH_FACTOR = 2


def in_batches(
    work: Callable[[Folds, Plan], BatchResult],
    folds: Folds,
    plan: Plan,
    ray_address: str | None,
    monitor: Monitor,
) -> BatchResult:
    """All the results, in the order of the series. Each snapshot holds the batches since the one before."""
    # A backtest takes about half the memory of a real forecast.
    histories_each = 1 + (plan.training.settings.backtests + 1) // 2
    most_elements = _BATCH_FACTOR * plan.context.rules.batch_elements
    places = batches(plan.model, folds.lengths.tolist(), len(plan.can_be_unknown), histories_each, most_elements)
    schema, layout = _schema(plan), _layout(plan, places)
    results = _restored(monitor.begin("batches", len(places)) or {}, schema, layout)
    kept = len(results)

    def snapshot() -> Tensors:
        nonlocal kept
        first, kept = kept, len(results)
        return {
            name: value
            for place in range(first, kept)
            for name, value in _stored(results[place], place, schema, layout).items()
        }

    calls = [(folds.take(batch), plan) for batch in places[len(results) :]]
    monitor.advance(len(results), snapshot)
    for result in run_all_in_processes(work, calls, ray_address, plan.context.device.type == "cuda"):
        results.append(result)
        monitor.advance(len(results), snapshot)
    monitor.end(snapshot)

    whole, order = combined(results, stacked), np.argsort(np.concatenate(places))
    return mapped(whole, lambda rows: rows[order])


def _schema(plan: Plan) -> Record:
    rows = Array("rows ...")

    def of_arrays(kind: type, **special: Schema) -> Record:
        return Record(kind, **{field.name: special.get(field.name, rows) for field in fields(kind)})

    real = of_arrays(Real, state=plan.model.state_schema, curves=ByName(rows), points=ByName(rows))
    return Record(BatchResult, real=real, backtests=of_arrays(Backtests, points=ByName(rows)))


def _layout(plan: Plan, places: list[list[int]]) -> bytes:
    """A digest of what gives a stored batch its meaning, and what another release might change."""
    kind = type(plan.model)
    model = Record.of(kind, **kind.field_schemas).write(plan.model, {}, "")
    parts = [field.name for kind in (Real, Backtests) for field in fields(kind)]
    return hashlib.sha256(json.dumps([model, places, plan.network is None, parts]).encode()).digest()


def _stored(result: BatchResult, place: int, schema: Record, layout: bytes) -> Tensors:
    arrays: Arrays = {"layout": np.frombuffer(layout, dtype=np.uint8).copy()}
    document = json.dumps(schema.write(result, arrays, "")).encode()
    arrays["document"] = np.frombuffer(document, dtype=np.uint8).copy()
    return prefixed(f"{place}/", {name: torch.from_numpy(array) for name, array in arrays.items()})


def _restored(saved: Tensors, schema: Record, layout: bytes) -> list[BatchResult]:
    """The batches from the first on, up to any that is missing."""
    by_batch: dict[int, Arrays] = {}
    for key, tensor in saved.items():
        place, _, name = key.partition("/")
        by_batch.setdefault(int(place), {})[name] = tensor.cpu().numpy()
    found: list[BatchResult] = []
    while arrays := by_batch.get(len(found)):
        if arrays["layout"].tobytes() != layout:
            warn("The checkpoint is from a release that fits in another way, so its series are fitted again.")
            break
        found.append(schema.read(json.loads(arrays["document"].tobytes()), arrays))
    return found
