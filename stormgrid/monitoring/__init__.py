"""What a place's own samples say about its runoff and concentrations."""
