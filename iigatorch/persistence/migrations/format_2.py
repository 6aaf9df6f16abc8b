"""Format 2 to format 3, which differ only in the forecaster.

Format 2 left many of its constants to the code, and whether its target is a rate, which series are named as totals and
which feasts move. They stand here as they were in release 0.2.0.
"""

import re
from typing import Any

import numpy as np

from iigatorch.persistence.schema import Arrays

Document = dict[str, Any]

_RATE_NAME = re.compile(
    r"(?<![a-z])(rates?|ratio|share|percent(age)?|pct|occupancy|utili[sz]ation|average|avg|mean|index|temperature)"
    r"\W*(\(.*\))?$|^(average|avg|mean|percent|pct|share of)(?![a-z])|%|率|占比|比例|指数|平均"
    r"|^(?!.*(total|sum|总))(.*(?<![a-z])prices?\W*(\(.*\))?$|.*([单均]价|价格))",
    re.IGNORECASE,
)
_TOTAL_NAME = re.compile(
    r"\b(all|(sub)?totals?|totale?|sum|summe|gesamt|overall)\b|[合总總小共][计計]|全部|全国|汇总", re.IGNORECASE
)
_MONTHLY_WINDOWS = {False: [(0, 0)], True: [(-14, -1), (0, 0), (1, 14)]}
_WEEKLY_WINDOWS = {False: [(-7, -1), (0, 0)], True: [(-14, -8), (-7, -1), (0, 0), (1, 7)]}


def upgrade(kind: str, document: Any, arrays: Arrays) -> Any:
    """A key that a file lacks is one that format 1 had no use for."""
    if kind != "forecaster":
        return document
    fits, panel = document["fits"], {"aggregate": None, "holidays": None} | document["panel"]
    feasts = _moving_feasts(panel["holidays"], arrays)
    if "networks" in document["specification"]:
        model, state = _network(document, arrays), fits["members"]
    else:
        model, state = _dynamic(document["specification"]["dynamic"], feasts), _dynamic_state(fits["members"], arrays)
    return {key: document[key] for key in ("settings", "optimizer", "seed", "horizon")} | {
        "rules": _rules(document["rules"]),
        "panel": _panel(panel, feasts, arrays),
        "model": model,
        "fits": {
            "state": state,
            "effects": fits["effects"],
            "curves": fits["curves"],
            "backtests": _backtests(fits, arrays),
        },
        "outliers": fits.get("outliers") or _added(arrays, "outliers", np.empty((0, 3))),
        "pooling": _pooling(document.get("pooling")),
    }


def _added(arrays: Arrays, name: str, array: np.ndarray) -> str:
    arrays[f"format_3.{name}"] = np.array(array, order="C")
    return f"format_3.{name}"


def _rules(old: Document) -> Document:
    return {
        "drivers": {
            "reach": old.get("driver_reach"),
            "most_growth": 4.0,
            "novelty_deviation": old.get("novelty_deviation", 0.0),
            "novelty_ranges": 4.0,
            "periods_per_driver": old.get("periods_per_driver", 0.0),
            "steepness": 3.0,
            "negligible_share": 0.1,
            "event_share": 0.5,
        },
        "ranges": {
            "degrees_of_freedom": old["degrees_of_freedom"],
            "widest_log_range": old["widest_log_range"],
            "new_product_deviation": old.get("new_product_deviation", 0.0),
            "new_product_periods": old.get("new_product_periods", 1),
            "least_size": 0.5,
            "count_share": 0.25 if old.get("has_count_ranges") else None,
            "sale_deviation": 0.5,
        },
        "pool": {"least_weight": 0.5, "largest_effect": 5.0},
        "ledger": {
            "most_early": 3, "compared_periods": 400, "rounding": 2e-3, "unlisted": 0.1, "fewest_values": 6,
            "lead_of_a_sum": 4.0,
        },
        "totals": {
            "draws": 4000, "score_step": 0.1, "score_steps": 36, "jitter": 1e-8, "most_factors": 32,
            "independent_periods": 0.1, "fewest_errors": 3, "fallback_periods": 36, "most_unknown": 0.2,
        },
        "fewest_values": 3,
        "batch_elements": 2**22,
    }  # fmt: skip


def _moving_feasts(holidays: Document | None, arrays: Arrays) -> list[tuple[np.ndarray, bool]]:
    """The first day of each in each year, and whether it is a major one."""
    feasts = {name: arrays[path] for name, path in holidays["feasts"].items()} if holidays else {}
    found: list[tuple[np.ndarray, bool]] = []
    for name in sorted(feasts, key=lambda name: ("Easter" not in name, -len(feasts[name]))):
        firsts = feasts[name][np.diff(feasts[name], prepend=-np.inf) > 30]
        drift = (firsts - firsts[0] + 365.25 / 2) % 365.25
        is_tied = any(np.median(np.abs(firsts[:, None] - other).min(axis=1)) <= 14 for other, _ in found)
        if len(firsts) > 2 and np.ptp(drift) > 10 and not is_tied:
            found.append((firsts, "Easter" in name or len(feasts[name]) >= 2.5 * len(firsts)))
    return found


def _panel(panel: Document, feasts: list[tuple[np.ndarray, bool]], arrays: Arrays) -> Document:
    unit, step = panel["calendar"]["unit"], panel["calendar"]["step"]
    divides_days = (unit, step) == ("day", 1) or (unit == "second" and 86_400 % step == 0 and step >= 300)
    windows = [
        firsts[:, None] + np.arange(first, last + 1)
        for firsts, is_major in ([] if divides_days else feasts)
        for first, last in (_WEEKLY_WINDOWS if unit == "day" else _MONTHLY_WINDOWS)[is_major]
    ]
    is_named = [bool(_TOTAL_NAME.search(" / ".join(map(str, key)))) for key in panel["keys"]]
    return panel | {
        "is_rate": panel["aggregate"] == "mean" if panel["aggregate"] else _looks_like_a_rate(panel, arrays),
        "feast_windows": [_added(arrays, f"window.{place}", days) for place, days in enumerate(windows)],
        "is_named_total": _added(arrays, "is_named_total", np.array(is_named)),
    }


def _looks_like_a_rate(panel: Document, arrays: Arrays) -> bool:
    target = arrays[panel["values"]][:, 0]
    known, words = target[np.isfinite(target)], re.sub(r"(?<=[a-z])(?=[A-Z])", " ", panel["target_name"])
    is_fraction = len(known) and known.min() >= 0 and known.max() <= 1 and np.mean(known % 1 > 0) > 0.5
    return bool(panel["unit"] == "%" or is_fraction or _RATE_NAME.search(words))


def _network(document: Document, arrays: Arrays) -> Document:
    old, panel = document["specification"]["networks"], document["panel"]
    is_year_of_weeks = (panel["calendar"]["unit"], panel["calendar"]["step"], old["season_length"]) == ("day", 7, 52)
    waits = is_year_of_weeks and document["rules"].get("follows_leap_weeks")
    thresholds = {"fewest_for_a_trend": 4, "fewest_without_calm": 10, "sparse_share": 0.25}
    return {
        "network": {
            "season_length": old["season_length"],
            "prior": {"effective_periods": None, "log_weights": None} | old["prior"] | thresholds,
            "hidden": old["hidden"],
            "members": document["settings"]["members"],
            "has_drivers": arrays[panel["values"]].shape[1] > 1,
            "leap_weeks": {"fewest_weeks": 13, "clear_ratio": 0.9} if waits else None,
            "untrained_members": old["driver_members"],
            "driver_shrinkage": old["driver_shrinkage"],
        }
    }


def _dynamic(old: Document, feasts: list[tuple[np.ndarray, bool]]) -> Document:
    constants = {"normal_zero_share": 0.05, "normal_tail": 1e6, "least_change": 1e-3, "flag_height": 2.0}
    return {
        "dynamic": {
            "season_length": old["season_length"],
            "specification": {key: value for key, value in old.items() if key != "season_length"} | constants,
            "dates": {
                "major_feasts": [firsts.tolist() for firsts, is_major in feasts if is_major],
                "ramp_days": 15,
                "near_days": [-2, -1, 1, 2],
                "year_end": [*range(1224, 1232), 101],
                "run_up": [*range(42, 10, -5)],
                "run_up_days": 5,
                "first_occasion": 10_000,
            },
            "usual_states": 150,
        }
    }


def _dynamic_state(members: Document, arrays: Arrays) -> Document:
    """It was stored as two networks without weights, each with the same findings among its kernel parameters."""
    parameters = dict(members["kernels"])
    period = arrays[parameters.pop("cycle.period")][:, 0]
    dates = np.column_stack([arrays[parameters.pop(f"date.{index}")][:, 0] for index in range(8)])
    return {
        "parameters": parameters,
        "findings": {"cycle_period": _added(arrays, "cycle_period", period), "dates": _added(arrays, "dates", dates)},
        "weight_of_logs": _added(arrays, "weight_of_logs", arrays[members["mixture_weight"]][:, 1]),
    }


def _backtests(fits: Document, arrays: Arrays) -> Document:
    count, ahead = arrays[fits["backtests"]].T.astype(np.int64)
    no_errors = np.empty((len(count), 2, 0), dtype=np.float32)
    return {
        "count": _added(arrays, "count", count),
        "ahead": _added(arrays, "ahead", ahead),
        "periods_back": _added(arrays, "periods_back", np.empty((len(count), 0), dtype=np.int64)),
        "forecasts": _added(arrays, "forecasts", np.empty((len(count), 2, 0, 0))),
        "errors": fits["errors"],
        "calibration": fits["calibration"],
        "recent_errors": fits.get("recent_errors") or _added(arrays, "recent_errors", no_errors),
    }


def _pooling(pooling: Document | None) -> Document | None:
    if pooling is None:
        return None
    pools = [
        {"prior" if key == "log_weights" else key: value for key, value in pool.items()} for pool in pooling["pools"]
    ]
    return pooling | {"pools": pools}
