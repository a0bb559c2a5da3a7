import numpy as np
import pytest
import xarray as xr

import mapcube


def test_limits_are_the_warmest_pixels_that_hold_the_stated_people(country):
    """The temperatures are a CF climatology, whose months lie in the year 1. They fall towards the south."""
    lat, lon = -0.05 - 0.1 * np.arange(20), 30.05 + 0.1 * np.arange(24)
    time = ("time", 30.5 * np.arange(12) + 10, {"units": "days since 0001-01-01"})
    celsius = np.broadcast_to(np.linspace(25, 10, 20)[:, None], (12, 20, 24))
    air = xr.Dataset({"air": (("time", "lat", "lon"), celsius)}, {"time": time, "lat": lat, "lon": lon})
    air.to_netcdf(country.folder / "air.nc")
    country.sections["covariates"] = '[covariates]\nwarmth = { path = "air.nc", index = "pv_suitability" }'
    country.table("risk", {"unit_id": ["NA", "012"], "year": 2020, "population_at_risk": [50_000, 1e9]})
    country.table("cases", country.cases[country.cases["district"].str.endswith("1")])
    country.add("model", field=False).add("limits", covariate="warmth")
    run = country.add("limits.people_at_risk", path="risk.csv", reference_year=2020).run()
    table = run.table("province").query("year == 2020").set_index("unit_id")["population_at_risk"]
    assert 50_000 <= table["NA"] < 50_000 + country.people[:, :12].sum(axis=1).max()
    at_risk = run.cube.population_at_risk.sel(year=2020).fillna(0)
    assert float(at_risk.sum()) == pytest.approx(table.sum(), rel=1e-5)
    west, east = (np.flatnonzero(at_risk[:, column]) for column in (3, 20))
    assert west.min() == east.min() == 1
    assert west.max() < east.max() < 14
    assert any("only part of the stated people" in note and "012" in note for note in run.manifest["warnings"])


def test_limits_name_a_covariate(country):
    with pytest.raises(mapcube.InputError, match='has no "warmth"'):
        country.add("limits", covariate="warmth").run()
