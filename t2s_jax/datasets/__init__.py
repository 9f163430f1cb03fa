"""Finding and decoding files, label spaces, input pipelines and demo scenes."""
