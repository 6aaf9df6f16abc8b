"""Working through a panel a batch of series at a time, on this machine or on Ray, and going on after a stop."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float

from iigatorch.core.errors import warn
from iigatorch.core.monitor import Monitor, Tensors, prefixed
from iigatorch.core.workers import run_all_in_processes
from iigatorch.forecasting.fit.cases import Case, Plan
from iigatorch.forecasting.fit.weigh import Evidence
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.states import combined, mapped, stacked
from iigatorch.forecasting.schema import BACKTESTS
from iigatorch.persistence.schema import Array, Arrays, ByName, Record


@dataclass(frozen=True)
class BatchResult:
    state: Any
    effects: Float[np.ndarray, "series drivers 3"]
    curves: dict[str, np.ndarray]
    are_skewed: Bool[np.ndarray, " series"]
    evidence: Evidence


def in_batches(
    work: Callable[[Sequence[Case], Plan], BatchResult],
    cases: Sequence[Case],
    plan: Plan,
    ray_address: str | None,
    monitor: Monitor,
) -> BatchResult:
    """All the results, in the order of the series. Each snapshot holds the batches since the one before."""
    lengths, drivers = [len(case.series.target) for case in cases], len(plan.can_be_unknown)
    places = batches(
        plan.model, lengths, drivers, 1 + plan.training.settings.backtests, plan.context.rules.batch_elements
    )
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

    calls = [([cases[place] for place in batch], plan) for batch in places[len(results) :]]
    monitor.advance(len(results), snapshot)
    for result in run_all_in_processes(work, calls, ray_address, plan.context.device.type == "cuda"):
        results.append(result)
        monitor.advance(len(results), snapshot)
    monitor.end(snapshot)

    whole, order = combined(results, stacked), np.argsort(np.concatenate(places))
    return mapped(whole, lambda rows: rows[order])


def _schema(plan: Plan) -> Record:
    rows = Array("rows ...")
    names = ("corrections", "actual", "origins", "scales", "are_means", "are_rounded")
    evidence = Record(Evidence, results=BACKTESTS, **dict.fromkeys(names, rows))
    return Record(
        BatchResult,
        state=plan.model.state_schema,
        effects=rows,
        curves=ByName(rows),
        are_skewed=rows,
        evidence=evidence,
    )


def _layout(plan: Plan, places: list[list[int]]) -> bytes:
    """A digest of what gives a stored batch its meaning, and what another release might change."""
    kind = type(plan.model)
    model = Record.of(kind, **kind.field_schemas).write(plan.model, {}, "")
    parts = [field.name for kind in (BatchResult, Evidence) for field in fields(kind)]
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
