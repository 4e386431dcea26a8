"""Pipelines that go on without the process that submitted them."""
