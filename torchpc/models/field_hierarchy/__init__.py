"""A graph of neural fields that recognizes objects, and codes its confidence as latency."""

from torchpc.models.field_hierarchy.hierarchy import FieldHierarchy
from torchpc.models.field_hierarchy.results import FieldHierarchyResult, FieldHierarchyState

__all__ = ["FieldHierarchy", "FieldHierarchyResult", "FieldHierarchyState"]
