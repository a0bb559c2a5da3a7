"""Facilities' monthly reports from a DHIS2 server, kept as a snapshot of plain files. Nothing is sent but queries."""
