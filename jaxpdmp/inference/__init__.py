"""Error bars, the theorems, exact laws and checks of fit."""
