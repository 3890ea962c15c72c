"""Editor features, as plain functions of an analysis and offsets. They know no LSP types."""
