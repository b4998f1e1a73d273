"""Files on disks, on web servers and in buckets."""
