"""The stages of a run. Each holds its keys, its checks, its work, its files and its cost."""
