"""Pictures and the slice viewer."""
