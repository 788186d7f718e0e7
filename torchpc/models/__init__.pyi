from .birdsong import Birdsong as Birdsong
from .evoked import HierarchicalPCEvoked as HierarchicalPCEvoked
from .evoked import PCEvoked as PCEvoked
from .field_hierarchy import FieldHierarchy as FieldHierarchy
from .posner import Posner as Posner
from .saim import SAIM as SAIM
