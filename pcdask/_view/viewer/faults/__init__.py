"""The viewer's part for named faults."""
