"""Every reading of the input before a job writes anything."""
