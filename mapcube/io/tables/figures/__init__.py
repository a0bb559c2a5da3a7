"""From a table's cells to figures by unit and period. `entries` reads them, and `sums` adds them up."""
