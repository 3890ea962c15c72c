"""The grammar of the query language, shipped as package data."""
