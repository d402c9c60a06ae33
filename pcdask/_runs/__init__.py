"""The record of each run that is queued, going or unfinished: for status, cancel and spares."""
