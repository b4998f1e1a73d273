"""Turn classes and rain into runoff and loads, and total them by watershed."""
