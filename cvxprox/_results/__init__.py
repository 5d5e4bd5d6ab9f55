"""The record of a solve: writing it back, logs, summaries and plots."""
