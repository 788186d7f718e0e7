from .conductance import ConductanceUnits as ConductanceUnits
from .feedback import add_feedback as add_feedback
from .neural_field import NeuralField as NeuralField
from .pc_network import PCNetwork as PCNetwork
from .predictive_coding import PredictiveCoding as PredictiveCoding
from .quantity import Quantity as Quantity
from .sigma_pi import SigmaPi as SigmaPi
from .wta import WTA as WTA
