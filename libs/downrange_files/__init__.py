"""The ground store's formats: reading the tree, and writing bytes and artifact records."""

from downrange.store_messages import StoredFile
from downrange_files.files import Files

__all__ = ["Files", "StoredFile"]
