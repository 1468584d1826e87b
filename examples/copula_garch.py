"""The dependence of daily S&P 500 and NASDAQ returns, 1999 to 2018. Needs `arch`, for its data."""

import pandas as pd
from arch.data import nasdaq, sp500

from sktse import CopulaGarch

prices = pd.DataFrame({"sp500": sp500.load()["Adj Close"], "nasdaq": nasdaq.load()["Adj Close"]})
returns = 100 * prices.pct_change().dropna()

model = CopulaGarch(random_state=0).fit(returns)
print(model.summary())
print(model.margins_.round(4).to_string())
print("Kendall's tau:", model.function_conf_int(lambda coef: coef[0] / (coef[0] + 2)).round(3))
