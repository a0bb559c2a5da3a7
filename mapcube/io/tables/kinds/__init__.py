"""What each kind of table holds, read through the one table reader."""
