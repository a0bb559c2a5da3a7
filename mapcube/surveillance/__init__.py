"""From raw surveillance reports to estimates of true cases."""
