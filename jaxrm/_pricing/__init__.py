"""From a sales file to a posterior, a recommendation and a backtest."""
