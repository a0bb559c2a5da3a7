"""The downloads of WHO, the World Bank, DHIS2 and NOAA, whose layouts are known."""
