"""Readers of users' recordings."""
