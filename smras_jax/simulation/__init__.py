"""Observe: candidates in, batch means out. Only `objectives` knows of the search."""
