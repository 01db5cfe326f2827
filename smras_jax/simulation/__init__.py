"""Observe: candidates in, batch means out. Nothing here knows of the search."""
