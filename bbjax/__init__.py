"""When to sell an asset whose log-price is a Brownian bridge.

The public names are those that `__init__.pyi` imports. Each is loaded on first use, so that
`import bbjax` and `bbjax --help` do not load JAX.
"""

import lazy_loader

from bbjax.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
