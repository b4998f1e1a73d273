"""One package per command: its Python function in `api`, its flags in `cli`, and its page."""
