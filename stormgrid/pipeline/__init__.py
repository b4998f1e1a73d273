"""The import paths that the first release's `RunResult` and pipeline schema had."""
