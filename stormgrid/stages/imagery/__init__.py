"""Find the scenes, and composite them into a cloud-free cube."""
