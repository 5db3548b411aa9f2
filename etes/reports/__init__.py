"""Seeing a run: the live view, the HTML report, and a log as arrays, CSV and MATLAB files."""
