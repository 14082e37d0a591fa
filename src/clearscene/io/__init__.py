"""Finding, reading and writing files. Private."""
