"""Tables as people save them, and as stormgrid writes them."""
