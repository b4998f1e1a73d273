"""Fix the grid; read, mask and composite scenes onto it."""
