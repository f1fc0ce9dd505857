"""Lets the eager engine differentiate only a step's survivors, by drawing them a second time."""
