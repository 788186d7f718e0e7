"""A graph of neural fields that recognizes objects, and codes its confidence as latency."""

from torchpc.models.field_hierarchy.hierarchy import FieldHierarchy
from torchpc.models.field_hierarchy.results import HierarchyResult, HierarchyState

__all__ = ["FieldHierarchy", "HierarchyResult", "HierarchyState"]
