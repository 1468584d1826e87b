"""A forest as the first stage, on synthetic data with a category and missing values."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sktse import SimulatedTwoStage

rng = np.random.default_rng(0)
n = 1000
weather, income, taste = rng.standard_normal((3, n))
port = rng.choice(["north", "east", "south"], n)
price = np.sin(2 * weather) + weather * (port == "north") + 0.3 * income + taste
demand = -1.0 * price + 0.5 * income + taste + rng.standard_normal(n)
weather[rng.uniform(size=n) < 0.05] = np.nan
X = pd.DataFrame({"price": price, "weather": weather, "port": port, "income": income})

forest = make_pipeline(
    make_column_transformer((OneHotEncoder(), ["port"]), remainder=SimpleImputer()),
    RandomForestRegressor(50, min_samples_leaf=5),
)
model = SimulatedTwoStage(forest, generated="price", controls="income", random_state=0)
print(model.fit(X, demand).summary())
print("\nThe true effect of price is -1.")
