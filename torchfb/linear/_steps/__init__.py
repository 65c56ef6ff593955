"""The steps that the driver takes. Each file is one numerical method."""
