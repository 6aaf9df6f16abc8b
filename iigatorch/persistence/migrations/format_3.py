"""Format 3 to format 4, which differ only in the forecaster.

Format 3 gave the siblings half of a forecast and the total three quarters. These become stored weights, like those that
backtests now earn. Keys that a file of release 0.2.0 lacks get the values that it meant.
"""

from typing import Any

import numpy as np

from iigatorch.persistence.schema import Arrays

Document = dict[str, Any]
_TOTAL_WEIGHT = 0.75
_RENAMED = ("outliers", "shifts", "off_seasons", "blend")


def upgrade(kind: str, document: Any, arrays: Arrays) -> Any:
    return _forecaster(document, arrays) if kind == "forecaster" else document


def _forecaster(old: Document, arrays: Arrays) -> Document:
    def added(array: np.ndarray) -> str:
        name = f"format_4.{len(arrays)}"
        arrays[name] = np.array(array, order="C")
        return name

    rules = {name: dict(part) if isinstance(part, dict) else part for name, part in old["rules"].items()}
    sibling_weight = rules["pool"].pop("least_weight")
    reach = rules["pool"].pop("network_reach", None)
    rules["ranges"] = {"means_count_only_noise": False, "shift_sharpness": 1.0} | rules["ranges"]
    rules["totals"] = {"combined_width": 0.9} | rules["totals"]

    weights = {}
    if pooling := old["pooling"] and dict(old["pooling"]):
        weights["siblings"] = added(np.full(2, sibling_weight))
        shortness = (arrays[pooling.pop("weights")] - sibling_weight) / (1 - sibling_weight)
        pooling["shortness"] = added(shortness.clip(min=0))
    if blend := old.get("blend"):
        weights["pooled network"] = blend["weights"]
    if reconciliation := old.get("reconciliation"):
        weights["total"] = added(np.full(2, _TOTAL_WEIGHT))
        factors = 1 + (arrays[reconciliation["factors"]].astype(float) - 1) / _TOTAL_WEIGHT
        reconciliation = reconciliation | {
            "total": _forecaster(reconciliation["total"], arrays),
            "factors": added(factors),
        }

    model = old["model"]
    if "dynamic" in model:
        dynamic = {"batch_factor": 1, "shared": None} | model["dynamic"]
        # Only fitting read them. Each series' own parameters are in its state.
        dynamic.pop("survivors", None)
        model = {"dynamic": dynamic}
    are_skewed = old["fits"].get("are_skewed") or added(np.zeros(len(old["panel"]["keys"]), dtype=bool))
    return {"lifts": None, "subtotals": None} | {key: old[key] for key in old if key not in _RENAMED} | {
        "rules": rules,
        "model": model,
        "fits": old["fits"] | {"are_skewed": are_skewed},
        "anomalies": {
            "outliers": old["outliers"],
            "shifts": old.get("shifts") or added(np.empty((0, 7))),
            "off_seasons": old.get("off_seasons") or added(np.empty((0, 4))),
        },
        "pooling": pooling,
        "network": blend and blend["network"] | {"reach": reach},
        "reconciliation": reconciliation,
        "weights": weights,
        "mase": {},
    }  # fmt: skip
