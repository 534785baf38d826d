"""Arrays in and out of files. Nothing here needs a solver."""
