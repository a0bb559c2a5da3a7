"""SDG indicator 3.3.3 for 109 synthetic countries, 24 years and 10,000 draws, against plain SciPy."""

import sys
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.measure import report, watch
from mapcube.quantities.unit_frames import as_frame
from mapcube.who import Method, WhoSettings, estimate_incidence

COUNTRIES, YEARS, DRAWS = 109, np.arange(2000, 2024), 10_000


def synthetic_inputs() -> pd.DataFrame:
    """Every country has presumed cases and uses Method 1, which draws the most."""
    rows, rng = as_frame([f"C{k}" for k in range(COUNTRIES)], YEARS), np.random.default_rng(1)
    confirmed, public = rng.uniform(1e3, 1e6, len(rows)).round(), rng.uniform(0.3, 0.6, len(rows))
    rows = rows.assign(confirmed=confirmed, presumed=confirmed // 5, tested=4 * confirmed)
    for sector, rate in (("public", public), ("private", public / 2)):
        rows = rows.assign(**{sector: rate, f"{sector}_lower": rate - 0.04, f"{sector}_upper": rate + 0.04})
    return rows.assign(completeness=rng.uniform(0.6, 1, len(rows)))


def ours(rows: pd.DataFrame) -> float:
    people = rows[["unit_id", "year"]].assign(population_at_risk=1e7)
    regions = {f"C{k}": f"region {k % 6}" for k in range(COUNTRIES)}
    table = estimate_incidence(people, rows, WhoSettings([Method(1)], draws=DRAWS), regions=regions).table
    return table["cases"].iloc[-1]


def plain(rows: pd.DataFrame) -> float:
    """Only the draws and their intervals: no checks, fallbacks, sectors or sources of uncertainty."""
    rng, draws = np.random.default_rng(1), []

    def beta(mean: float, half_width: float) -> np.ndarray:
        size = mean * (1 - mean) / (half_width / 1.96) ** 2 - 1
        return stats.beta.rvs(mean * size, (1 - mean) * size, size=DRAWS, random_state=rng)

    for row in rows.itertuples():
        rate = row.confirmed / row.tested
        sd = 0.244 * rate**0.5547
        e = stats.truncnorm.rvs(-rate / sd, (1 - rate) / sd, rate, sd, size=DRAWS, random_state=rng)
        d = beta(min(row.completeness, 0.95), 0.05) if row.completeness > 0.8 else rng.uniform(0.5, 0.8, DRAWS)
        g, f = beta(row.public, 0.04), beta(row.private, 0.04)
        h = rng.random(DRAWS) * np.maximum(1 - g - f, 0)
        draws.append((row.confirmed + row.presumed * e) / d * (1 + f / g + h / g))
        np.quantile(draws[-1], [0.025, 0.975])
    return np.reshape(draws, (COUNTRIES, len(YEARS), DRAWS)).sum(axis=0)[-1].mean()


def main() -> None:
    seconds = {}
    for name in ("plain", "ours"):
        usage = watch([sys.executable, "-m", "benchmarks.who", name])
        seconds[name], total = map(float, usage.output.split()[-2:])
        report(name, f"{seconds[name]:.1f} s, peak {usage.peak_gib:.2f} GiB, {total:,.0f} cases in {YEARS[-1]}")
    report("ours / plain (the target is 30 s and 2 GiB)", f"{seconds['ours'] / seconds['plain']:.2f}")


if __name__ == "__main__":
    inputs, start = synthetic_inputs(), perf_counter()
    cases = {"plain": plain, "ours": ours}[sys.argv[1]](inputs)
    print(perf_counter() - start, cases)
