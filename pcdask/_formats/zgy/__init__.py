"""Petrel's ZGY files, through OpenZGY."""
