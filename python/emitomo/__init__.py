"""Fast quantitative emission tomography on the CPU.

The public names are those in `__all__`, here and in `emitomo.priors` and `emitomo.simulate`. They
are listed in __init__.pyi, and each is imported when it is first used, so that the command line
starts at once. `emitomo.torch` is public too, and must be imported by name.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
