"""Data from servers, brought into plain files that the readers take: public rasters and boundaries, and DHIS2's."""
