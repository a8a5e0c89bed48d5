"""Converts between the messages of `hemo.v1` and the types of `hemo_signals`.

The server and the SDK share it, so that each conversion is written once.
"""
