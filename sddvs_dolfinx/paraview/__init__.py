"""Writes Functions for ParaView."""
