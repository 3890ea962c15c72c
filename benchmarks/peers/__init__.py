"""Other engines, each with integer vertex ids, loaded and indexed before it is timed.

A peer's time includes building no Python rows and looking up no names.
"""
