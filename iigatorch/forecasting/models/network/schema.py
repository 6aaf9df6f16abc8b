"""How the network model's prior and members are stored."""

from iigatorch.forecasting.models.network.components.cycle import Cycle
from iigatorch.forecasting.models.network.components.noise import Autoregression, WhiteNoise
from iigatorch.forecasting.models.network.components.season import Season
from iigatorch.forecasting.models.network.components.trend import Trend
from iigatorch.forecasting.models.network.members import Members
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.network.process import GaussianProcess
from iigatorch.persistence.schema import FLAG, Array, ByName, Field, Nullable, Parts, Record

_COMPONENTS = Parts(**{kind.name: Record.of(kind) for kind in (WhiteNoise, Autoregression, Trend, Season, Cycle)})
PRIOR = Record.of(
    Prior,
    process=Record.of(GaussianProcess, components=_COMPONENTS),
    candidates=ByName(Array("candidates", as_tensor=True)),
    log_weights=Nullable(Array("3 candidates", as_tensor=True)),
    skips_gaps=Field(FLAG, absent=False),
)
_BY_MEMBER, _BY_WEIGHT = Array("series members", as_tensor=True), Array("series members weights", as_tensor=True)
MEMBERS = Record(
    Members,
    kernels=ByName(_BY_MEMBER),
    mixture_weight=_BY_MEMBER,
    trainable=_BY_WEIGHT,
    weights=_BY_WEIGHT,
    decay=_BY_WEIGHT,
    noise_variance=_BY_MEMBER,
)
