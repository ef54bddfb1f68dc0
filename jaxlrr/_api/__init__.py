"""The public functions of the top level. Each checks its arguments and passes one door."""
