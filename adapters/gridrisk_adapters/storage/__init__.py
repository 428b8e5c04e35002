"""What gridrisk keeps on disk.

`database` opens journal.sqlite, in which `journal` keeps events and snapshots, `results` keeps what is
to be published, `feed_memory` keeps what feeds must remember, and `retention` drops old history.
`manifest` says what the folder last held, and `other_stores` reports a loss of any other SQLite file.
`incidents`, `strategies`, `trees`, `loading_history` and `progress` each have a file of their own. `packing`,
`differences` and `sqlite` hold what these formats share.

This package may import the engine and `gridrisk_adapters.common`.
"""
