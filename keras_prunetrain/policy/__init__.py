"""Deciding what goes, and when. Everything here ends in a `Plan`, and changes no variable."""
