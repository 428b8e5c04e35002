"""The outside world: files, brokers and storage. Internal; no adapter knows another."""
