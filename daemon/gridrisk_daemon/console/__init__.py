"""The operator's page: its files, its own routes, acknowledgements and the reports of past incidents.

It may import `service` and below, but no transport.
"""
