"""What scenarios remove, what is treated already, and what to build next."""
