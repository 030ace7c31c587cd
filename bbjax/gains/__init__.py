"""The gain G as an object, which knows its own derivatives and its Gaussian expectations."""

from bbjax.gains.function import WINDOW as WINDOW
from bbjax.gains.function import Function as Function
from bbjax.gains.gain import Gain as Gain
from bbjax.gains.named import Exponential, Linear

GAINS: dict[str, Gain] = {"exp": Exponential(), "linear": Linear()}
