"""Workflow files: a run, and the exports and pictures made from it."""
