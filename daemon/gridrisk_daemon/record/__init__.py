"""The record of what a grid's operators were told in each incident, and of what they did.

`recorder` follows the publications, `news` says which of them are worth an entry, `parts` divides a long
incident, and `writer` takes the entries to disk. It may import `publishing` and below.
"""
