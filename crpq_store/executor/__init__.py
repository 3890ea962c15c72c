"""A plan and one version of the graph in, columns of vertex ids out."""
