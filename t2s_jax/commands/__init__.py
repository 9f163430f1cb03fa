"""The command line: arguments in, files and tables out."""
