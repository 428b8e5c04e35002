"""The planning studies, for the command line and the library.

`setups` builds a study's job from what `inputs` makes of the arguments. `runner` spreads the job's chunks
over processes, and saves them under the record from `job_key`. `resuming` decides which saved chunks serve,
with `progress_format_1` for old files. `commands` declares the commands, and `execution` runs
one and writes its result, with the table from `csv_tables`. The mathematics is in
`gridrisk_engine.studies`. This package may import any other.
"""
