"""The database of stored records."""
