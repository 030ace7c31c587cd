"""The processes: a file for each."""

from bbjax.bridge.alpha import AlphaBridge
from bbjax.bridge.brownian import Bridge
from bbjax.bridge.gauss_markov import GaussMarkovBridge
from bbjax.bridge.motion import BrownianMotion
from bbjax.bridge.ornstein_uhlenbeck import OUBridge
from bbjax.bridge.power import PowerBridge
from bbjax.bridge.process import Process
from bbjax.bridge.random_pin import RandomBridge

_PINNED = Bridge, AlphaBridge, PowerBridge, OUBridge, GaussMarkovBridge
PROCESSES: dict[str, type[Process]] = {
    kind.name: kind for kind in (*_PINNED, RandomBridge, BrownianMotion)
}
