"""Frame files, result files and checkpoints. Nothing here unpickles."""
