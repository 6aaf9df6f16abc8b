"""Which drivers an evolved population came to use: for the choice, the report and TensorBoard."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from iigatorch.commands.dataset import Dataset
from iigatorch.features.encoding import Encoding
from iigatorch.reporting.dashboard import Dashboard
from iigatorch.reporting.report import Section
from iigatorch.tabular.families import TrainingRows
from iigatorch.tabular.selection.relevance import Relevance, relevance

_MOST_SHOWN = 30


@dataclass(frozen=True)
class Inclusion:
    history: pd.DataFrame
    """One row for each generation, and a column for each driver, the most used first."""

    @classmethod
    def of(cls, found: Relevance, encoding: Encoding) -> "Inclusion":
        history = pd.DataFrame([encoding.by_driver(generation) for generation in found.history.max(axis=0)])
        return cls(history.sort_values(history.index[-1], axis=1, ascending=False, kind="stable"))

    @classmethod
    def evolved(cls, data: Dataset, seed: int, device: torch.device) -> "Inclusion | None":
        """From the training rows alone. None if there is nothing to choose from."""
        training, targets = data.frame[data.training], data.actual[data.training]
        encoding = Encoding.fit(training, data.drivers)
        if len(encoding.drivers) < 2:
            return None
        return cls.of(
            relevance(TrainingRows(encoding.matrix(training), targets, np.ones(len(targets))), seed, device), encoding
        )

    @property
    def final(self) -> pd.Series:
        return self.history.iloc[-1]

    @property
    def chosen(self) -> list[str]:
        """Those that half the population uses, and at least one."""
        return list(self.final.index[: max(1, (self.final >= 0.5).sum())])

    @property
    def shown(self) -> pd.DataFrame:
        return self.history.iloc[:, :_MOST_SHOWN]

    def section(self) -> Section:
        used = self.shown.iloc[-1][lambda shares: shares >= 0.05]
        table = pd.DataFrame({"Driver": used.index, "Used by": used.map("{:.0%}".format).to_numpy()})
        notes = ["Small networks with their own inputs competed on the training rows. Each counts by its evidence."]
        if rest := len(self.final) - len(used):
            notes.append(f"The other {rest:,} drivers were used less.")
        return Section("Inputs that the population chose", notes, [table])

    def log(self, dashboard: Dashboard) -> None:
        curves = {name: torch.tensor(curve.to_numpy(), device="cpu")[None] for name, curve in self.shown.items()}
        dashboard.add_curves("inclusion", curves)
