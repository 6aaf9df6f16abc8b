"""Random numbers that belong to one fit, so that nothing touches global state."""

import json
import math
import secrets
import zlib

import numpy as np
import torch
from jaxtyping import Float, UInt8, UInt16
from torch import Tensor

from iigatorch.core.errors import warn
from iigatorch.core.settings import checked

# How the state of NumPy's generator begins. A GPU's is a few raw bytes.
_HOST_STATE = b'{"bit_generator"'


class RandomSource:
    """A seeded stream of tensors on one device. The first axis of every draw is the run axis.

    With `period`, run i gets the same numbers as run i + period. A series in a batch then draws what it
    would draw alone.
    """

    def __init__(
        self, seed: int, device: torch.device, period: int | None = None, dtype: torch.dtype = torch.float32
    ) -> None:
        self.device, self._dtype = device, dtype
        self._period = period
        self._seed(checked("seed", seed, int, at_least=0, below=2**63))

    def _seed(self, seed: int) -> None:
        # NumPy's SFC64 is several times as fast as torch's Mersenne Twister, and shares memory with torch.
        self._host = np.random.Generator(np.random.SFC64(seed))
        self._cuda = torch.Generator(self.device).manual_seed(seed) if self.device.type == "cuda" else None

    def on(self, device: torch.device) -> "RandomSource":
        """This stream, or one for another device that is seeded from it."""
        if device == self.device:
            return self
        return RandomSource(int(self.uniform(1)[0] * 2**24), device, self._period, self._dtype)

    def uniform(self, runs: int, *shape: int, coarse: bool = False) -> Float[Tensor, "runs ..."]:
        """Draws from [0, 1), of 24 bits in either type. `coarse` ones may have only 16, which halves their cost."""
        size = (min(self._period or runs, runs), *shape)
        if self.device.type != "cpu":
            draws = torch.rand(size, generator=self._cuda, device=self.device, dtype=torch.float32)
        elif coarse:
            count = math.prod(size)
            bits = self._host.bit_generator.random_raw(-(-count // 4)).view(np.uint16)[:count]
            draws = torch.from_numpy(np.multiply(bits, np.float32(2**-16), dtype=np.float32).reshape(size))
        else:
            draws = torch.from_numpy(self._host.random(size, dtype=np.float32))
        draws = draws if self._dtype == torch.float32 else draws.to(self._dtype)
        return draws if size[0] == runs else draws.repeat(-(-runs // size[0]), *[1] * len(shape))[:runs]

    def symmetric(self, runs: int, *shape: int) -> Float[Tensor, "runs ..."]:
        """Draws from [-1, 1)."""
        return self.uniform(runs, *shape).mul_(2).sub_(1)

    def normal(self, runs: int, *shape: int, coarse: bool = False) -> Float[Tensor, "runs ..."]:
        """Standard normal draws."""
        bits = 16 if coarse and self.device.type == "cpu" else 24
        return normal_quantiles(self.uniform(runs, *shape, coarse=coarse), bits)

    def blocks(
        self, steps: int, runs: int, fine: int, coarse: int
    ) -> tuple[Float[np.ndarray, "steps fine_draws"], UInt16[np.ndarray, "steps coarse_draws"], int]:
        """On the CPU: what so many steps would draw with `uniform`, if each took `fine` numbers for each run and then
        `coarse` ones. Those come as their 16 bits. It also gives the number of runs that have draws of their own."""
        distinct = min(self._period or runs, runs)
        words = -(-distinct * coarse // 4)
        floats = np.empty((steps, distinct * fine), dtype=np.float32)
        if not fine:
            return floats, self._host.bit_generator.random_raw((steps, words)).view(np.uint16), distinct
        bits = np.empty((steps, words), dtype=np.uint64)
        for step in range(steps):
            self._host.random(out=floats[step], dtype=np.float32)
            bits[step] = self._host.bit_generator.random_raw(words)
        return floats, bits.view(np.uint16), distinct

    def get_state(self) -> UInt8[Tensor, " bytes"]:
        if self._cuda is not None:
            return self._cuda.get_state()
        text = json.dumps(self._host.bit_generator.state, default=np.ndarray.tolist)
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def set_state(self, state: UInt8[Tensor, " bytes"]) -> None:
        """A state belongs to its kind of device. One from another kind can only seed this stream, with a warning."""
        saved = bytes(state.tolist())
        if saved.startswith(_HOST_STATE) == (self._cuda is not None):
            warn(
                "The checkpoint was made on another kind of device, whose random numbers cannot be had here. "
                "The search goes on with other ones, so its result may differ from an uninterrupted run's."
            )
            self._seed(zlib.crc32(saved))
        elif self._cuda is not None:
            self._cuda.set_state(state.cpu())
        else:
            self._host.bit_generator.state = json.loads(saved)


def normal_quantiles(uniform: Float[Tensor, "*axes"], bits: int) -> Float[Tensor, "*axes"]:
    """In place. Half a step of the uniform draws keeps them off 0, whose quantile is infinite."""
    return uniform.mul_(2).sub_(1).add_(2.0**-bits).erfinv_().mul_(math.sqrt(2))


def seed_from(random_state: int | np.random.RandomState | None) -> int:
    """A seed from scikit-learn's kinds of `random_state`. None draws fresh entropy, not from the global generator."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return secrets.randbits(32) if random_state is None else checked("random_state", random_state, int, at_least=0)
