"""What every part may use: shipped files, `_target_`s, notices, and the interface to PyTorch and the allocator."""
