from . import analysis as analysis
from . import behavior as behavior
from . import data as data
from . import dynamics as dynamics
from . import experiments as experiments
from . import filtering as filtering
from . import models as models
from . import nn as nn
from . import training as training
from .errors import DivergenceError as DivergenceError
from .errors import InputError as InputError

__version__: str
