"""The pcdask command."""
